"""The frailty model: an unobserved factor that persists, integrated out on a grid."""
