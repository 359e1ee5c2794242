"""From fire records, however they are laid out, to one dated, measured perimeter for each fire."""
