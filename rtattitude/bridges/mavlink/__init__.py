"""The attitude to a MAVLink system, and an autopilot's sensors from it."""
