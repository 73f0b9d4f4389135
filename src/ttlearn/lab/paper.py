"""The paper's own figures (Klus and Gelss 2019)."""

import math

PAPER_ALPHA = 0.19 * math.pi
PAPER_SIZES = range(5000, 60001, 5000)

# On all 60,000 images, by resolution and method. ARR's classes ran in parallel.
PAPER_RUNTIMES = {("reduced", "mandy"): "about an hour", ("reduced", "arr"): "under 10 minutes"}

# The test accuracy in %, as the best over all sizes.
PAPER_ACCURACY = {
    ("mnist", "reduced", "mandy"): 98.75,
    ("fashion", "reduced", "mandy"): 88.82,
    ("mnist", "full", "mandy"): 97.24,
    ("fashion", "full", "mandy"): 88.37,
    ("mnist", "reduced", "arr"): 98.16,
    ("fashion", "reduced", "arr"): 87.55,
    ("mnist", "full", "arr"): 95.94,
    ("fashion", "full", "arr"): 82.18,
}
