"""Stage 2: the terms that an equation may have, and the search among their subsets."""
