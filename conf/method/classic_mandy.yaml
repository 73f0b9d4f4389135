name: classic_mandy
threshold: 1.0e-11
memory_limit: ${memory_limit}
