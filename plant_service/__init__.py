"""`dli plant`: a scenario's Python plant as a process of its own, behind PlantService."""
