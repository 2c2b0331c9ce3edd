"""Maps a function of one draw over many draws, with ``torch.vmap``."""
