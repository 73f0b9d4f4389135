"""The paper's own figures (Klus and Gelss 2019): test accuracy in %, the best over all sizes."""

import math

PAPER_ALPHA = 0.19 * math.pi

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
