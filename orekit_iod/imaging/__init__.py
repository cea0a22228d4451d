"""The matched filter bank of Murphy et al. (2015): a faint streak from what is known of its orbit."""
