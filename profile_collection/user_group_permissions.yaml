# What each group of the queue server's users may queue. A name that starts with ":" is a pattern.
user_groups:
  root:  # applies to every group
    allowed_plans: [null]
    forbidden_plans: [":^_"]
    allowed_devices: [null]
    forbidden_devices: [":^_:?.*"]
    allowed_functions: [null]
    forbidden_functions: [":^_"]
  primary:  # the group of `qserver` and `ff-bluesky queue load`
    allowed_plans: [":.*"]
    allowed_devices: [":?.*:depth=2"]
  operator:  # the routine work only
    allowed_plans: [morning, align, check_calibration, restore_correction]
    allowed_devices: [":.*"]
