# The paper's experiment: one rhythmic unit as a second-order system. Set the unit and the window for your recording.
#   gpssm fit --config spikes_paper --data.path recordings/spikes/theta_mouse4_181114b --data.start 5910 --data.stop 5970
data:
  bin_width: 0.01
model:
  state_dim: 2
  likelihood: poisson
  structure: second_order
