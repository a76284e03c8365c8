"""`rtattitude diagnose`: what is wrong with a rig, from its log. See docs/diagnose.md."""
