"""Works out which weights to clamp for a claim, has the proof check the plan, and applies it."""
