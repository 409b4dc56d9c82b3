"""Many subjects seen at irregular times (Aurouet & Patilea 2025)."""
