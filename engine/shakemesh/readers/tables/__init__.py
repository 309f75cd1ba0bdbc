"""Tables as people save them. Every table that the product reads comes through here."""
