# Latent dynamics and firing rates of all the sorted units.
#   gpssm fit --config spikes_population --data.path recordings/spikes/pop_nelpy_linear --data.start 4430 --data.stop 5330
data:
  bin_width: 0.1
model:
  state_dim: 8
  likelihood: poisson
