name: mandy
ridge: 0.0
solver: auto
tol: null
max_iter: 200
memory_limit: ${memory_limit}
