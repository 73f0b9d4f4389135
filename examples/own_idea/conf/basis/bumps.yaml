_target_: mylab.Bumps
count: 6
width: 0.15
