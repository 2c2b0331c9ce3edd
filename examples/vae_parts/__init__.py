"""The data, model, measurements, checkpoints and figures of ``examples/vae.py``."""
