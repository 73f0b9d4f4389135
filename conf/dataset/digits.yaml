name: digits
alpha: auto
