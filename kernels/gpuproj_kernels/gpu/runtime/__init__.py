"""What every Triton kernel stands on: devices, the two tiers, launches and offline compilation."""
