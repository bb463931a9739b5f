# The 33-bus feeder of Baran and Wu (1989), balanced and radial: 3,715 kW at 12.66 kV.
# The line table holds its published figures, as the pandapower package gives them.
name: baran-wu-33
feeder: baran-wu-33.csv   # relative to this file
base_kv: 12.66            # line to line; only a line table needs it

data: phasor              # the devices read voltage angles too; otherwise: magnitude
slots: auto               # how many sets of setpoints one cycle steps through
slot_s: 1.0
dispatch_every_min: 20

meters:                   # measured, not controlled
  - {id: head, bus: "1"}

inverters:                # measured and stepped; kva is the three-phase total
  - {id: bat-3, bus: "3", kind: battery, kva: 100}
  - {id: bat-6, bus: "6", kind: battery, kva: 100}
  - {id: pv-9, bus: "9", kind: pv, kva: 100}
  - {id: bat-11, bus: "11", kind: battery, kva: 100}
  - {id: bat-13, bus: "13", kind: battery, kva: 100}
  - {id: pv-15, bus: "15", kind: pv, kva: 100}
  - {id: bat-18, bus: "18", kind: battery, kva: 100}
  - {id: pv-20, bus: "20", kind: pv, kva: 100}
  - {id: bat-22, bus: "22", kind: battery, kva: 100}
  - {id: pv-23, bus: "23", kind: pv, kva: 100}
  - {id: bat-25, bus: "25", kind: battery, kva: 100}
  - {id: bat-27, bus: "27", kind: battery, kva: 100}
  - {id: bat-29, bus: "29", kind: battery, kva: 100}
  - {id: pv-31, bus: "31", kind: pv, kva: 100}
  - {id: bat-33, bus: "33", kind: battery, kva: 100}

uncertainty:              # one standard deviation each; keys left out keep their defaults
  u_noise_pu: 2.0e-5      # distribution PMUs; an inverter's own sensors are far coarser
  theta_noise_deg: 0.001
  power_noise_kw: 0.05
  u_bias_pu: 2.0e-4
  load_prior: 0.3         # true loads lie about 30% of their kVA from the feeder file's
  line_error: 0.05

limits:
  u_min_pu: 0.90          # the far end sits at 0.913 pu before any probe
