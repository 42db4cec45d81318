"""From a register of assets to a replacement plan and a budget, on pandas tables."""
