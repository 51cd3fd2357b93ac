"""The waiting that plans and undoings take."""
