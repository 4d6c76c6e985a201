"""The store, its journal, differences, zone files and checks of a zone's content."""
