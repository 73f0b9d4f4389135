name: full
pool: 1
