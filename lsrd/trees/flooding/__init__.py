"""What broadcast and dense mode share: trees that flood by RPF under a label from the BLAC."""
