"""Time schemes for C Z' + B Z = f and their stability. Nothing here knows of meshes."""
