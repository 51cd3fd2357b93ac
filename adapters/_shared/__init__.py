"""What any adapter may use. Nothing here imports a framework; only `schema` needs an extra."""
