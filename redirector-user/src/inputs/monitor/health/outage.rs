//! Telling a fault of our own, such as of the uplink or the resolver, from the faults of dCDNs.

use std::collections::BTreeMap;

/// The dCDNs whose checks take the same way out, and so can speak for each other.
#[derive(Default)]
pub struct Witnesses {
    /// Checks that have passed. It serves as the clock.
    passes: u64,
    members: BTreeMap<String, Member>,
}

/// The state of all of one dCDN's targets that are probed.
#[derive(Clone, Copy)]
pub struct Standing {
    /// Each has failed its last check.
    pub failing: bool,
    pub down: bool,
}

struct Member {
    failing: bool,
    /// `None` once something has passed since it went down: then the fault is its own.
    doubtful_at: Option<u64>,
    down: bool,
}

/// What a failed check may do to a target.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Blame {
    Target,
    /// It counts, but cannot fell the target until a check of another shows that we are well.
    Unclear,
    Ours,
}

impl Witnesses {
    pub fn passes(&self) -> u64 {
        self.passes
    }

    pub fn note_pass(&mut self) {
        self.passes += 1;
    }

    /// `None` is for a dCDN with nothing to probe.
    pub fn note(&mut self, name: &str, standing: Option<Standing>) {
        let old = self.members.remove(name);
        let Some(Standing { failing, down }) = standing else {
            return;
        };
        let member = Member {
            failing,
            doubtful_at: old.and_then(|old| match old.down {
                true => old.doubtful_at,
                false => Some(self.passes),
            }),
            down,
        };
        self.members.insert(name.to_owned(), member);
    }

    /// One dCDN alone says nothing of us.
    pub fn all_fail(&self) -> bool {
        self.members.len() > 1 && self.members.values().all(|member| member.failing)
    }

    /// `last_failure` is [`Self::passes`] at the target's check before this one, if that failed too.
    pub fn blame(&self, name: &str, last_failure: Option<u64>) -> Blame {
        let can_speak = |(other, member): (&String, &Member)| {
            other != name && (!member.down || member.doubtful_at == Some(self.passes))
        };
        if !self.members.iter().any(can_speak) {
            Blame::Target
        } else if self.all_fail() {
            Blame::Ours
        } else if last_failure.is_some_and(|then| self.passes > then) {
            Blame::Target
        } else {
            Blame::Unclear
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn note(witnesses: &mut Witnesses, name: &str, failing: bool, down: bool) {
        witnesses.note(name, Some(Standing { failing, down }));
    }

    #[test]
    fn a_failure_is_the_targets_once_another_check_has_passed() {
        let mut all = Witnesses::default();
        note(&mut all, "a", true, false);
        assert_eq!(all.blame("a", None), Blame::Target, "it is alone");
        note(&mut all, "b", false, false);
        assert_eq!(all.blame("a", None), Blame::Unclear);
        assert_eq!(all.blame("a", Some(0)), Blame::Unclear);
        all.note_pass();
        assert_eq!(all.blame("a", Some(0)), Blame::Target);
        note(&mut all, "b", true, false);
        assert_eq!(all.blame("a", Some(0)), Blame::Ours);
    }

    #[test]
    fn a_dcdn_that_went_down_earlier_excuses_nobody() {
        let mut all = Witnesses::default();
        note(&mut all, "a", true, false);
        note(&mut all, "b", true, false);
        note(&mut all, "b", true, true);
        assert_eq!(all.blame("a", None), Blame::Ours, "they failed together");
        all.note_pass();
        note(&mut all, "b", true, true);
        assert_eq!(all.blame("a", None), Blame::Target);
    }
}
