# The Box-Jenkins gas furnace. For a plant of your own, change the column names.
#   gpssm fit --config plant --data.path recordings/plants/gas_furnace.csv
data:
  outputs: CO2
  inputs: InputGasRate
model:
  state_dim: 4
