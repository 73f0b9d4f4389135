"""The scikit-learn interface, saving and loading."""
