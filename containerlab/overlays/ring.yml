# Protects two ranges of SSM groups. Only a router that has members needs these keys.
groups:
  232.5.0.0/16: {mode: ssm, protection: standby}
  232.6.0.0/16: {mode: ssm, protection: hitless}
