"""Apply a saved model: python experiments/predict.py model=model.npz input=new.csv"""

from ttlearn.lab.cli import execute

if __name__ == "__main__":
    execute("ttlearn.lab.commands.predict")
