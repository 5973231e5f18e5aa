"""Typed columns to a panel: its periods, histories, events, joins and derived columns."""
