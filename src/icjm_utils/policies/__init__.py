"""What does a policy of testing buy? Patients followed under it, in simulation or in a replay."""
