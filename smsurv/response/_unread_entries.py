"""The entry times of a registry's rows, if the response of net survival leaves them out."""

from smsurv.response._period_rows import count_unread_entries, has_period_rows, warn_of_late_rows
from smsurv.response._sample import Sample
from smsurv.response._survival import Survival


def warn_of_unread_entries(survival: Survival, sample: Sample) -> None:
    """Warn if rows seem to enter late, but are read as at risk from 0.

    Reading any response warns of the rows of a period analysis. Beside a population's rates, a
    late ``start`` is likely to be an entry even if the rows hold no dates to show it.
    """
    if survival.tabulated or survival.start.any():
        return
    late_rows = count_unread_entries(survival.stop, sample)
    if late_rows and not has_period_rows(sample):
        warn_of_late_rows(survival.label, late_rows)
