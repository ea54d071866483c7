"""Any program as a simulator."""
