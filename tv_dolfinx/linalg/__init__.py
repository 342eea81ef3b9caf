"""The KSP, verified solves, null spaces and products with blocks of vectors."""
