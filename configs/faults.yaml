# Every fault that the simulator knows, on the 33-bus campaign:
#   gridprobe simulate configs/baran-wu-33.yaml --broker URL --scenario configs/faults.yaml
# A fault strikes at_s after the start, lasts for_s (or for good), and may repeat every_s.
# Without `agent`, it strikes every device.
faults:
  - {kind: loss, share: 0.02}
  - {kind: delay, agent: pv-9, delay_s: 0.02, jitter_s: 0.03}
  - {kind: duplication, share: 0.2, within_s: 2}
  - {kind: partition, agent: bat-18, at_s: 20, for_s: 15, every_s: 90}
  - {kind: crash, agent: bat-6, at_s: 45, for_s: 5, every_s: 120}
  - {kind: clock_skew, agent: bat-11, offset_s: 42}
  - {kind: clock_jump, agent: bat-13, at_s: 30, by_s: -3600}
  - {kind: stuck_sensor, agent: bat-25, at_s: 60, for_s: 60}
  - {kind: slow_inverter, agent: bat-29, at_s: 120, for_s: 60, response_s: 3}
  - {kind: cloud, at_s: 180, for_s: 30, share: 0.7}
  - {kind: load_step, bus: "24", at_s: 240, for_s: 60, p_kw: 150, q_kvar: 50}
