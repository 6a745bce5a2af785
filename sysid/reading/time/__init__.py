"""From rows with time stamps to runs on one grid."""
