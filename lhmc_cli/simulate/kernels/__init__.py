"""The compiled part of the simulation. A change to the bits it produces breaks old checkpoints."""
