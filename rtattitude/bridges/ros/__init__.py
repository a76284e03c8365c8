"""ROS 2 messages, for a bag and for Foxglove."""
