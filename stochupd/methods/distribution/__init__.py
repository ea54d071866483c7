"""Distribution-free stochastic model updating (Kitahara 2022 and 2023)."""
