"""Every figure that the lab draws. ``canvas`` holds what they share."""

from ttlearn.lab.figures.pictures import confusion_histograms, sensitivity_maps
from ttlearn.lab.figures.run import of_run

__all__ = ["confusion_histograms", "of_run", "sensitivity_maps"]
