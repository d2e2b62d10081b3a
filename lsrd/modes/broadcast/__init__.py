"""Broadcast under label Y, with the BFT (the BLAC paper, section 3)."""
