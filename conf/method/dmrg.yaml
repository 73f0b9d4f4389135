name: dmrg
rank: 20
sweeps: 2
steps: 3
optimizer: cg
cutoff: 1.0e-6
damping: 1.0e-4
memory_limit: ${memory_limit}
