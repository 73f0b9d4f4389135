_target_: mylab.spirals
points: 600
noise: 0.06
