name: reduced
pool: 2
