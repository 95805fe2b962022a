"""The simulated rig. Its parts see only what their real counterparts would."""
