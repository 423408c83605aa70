"""What the theory guarantees: before a run (`plan`) and during it (`running`)."""
