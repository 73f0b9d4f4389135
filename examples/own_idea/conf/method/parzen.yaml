_target_: mylab.Parzen
width: 0.05
