//! A target's state, from the outcomes of its checks.

use redirector_routing::config::monitor::Health;

use super::outage::Blame;

pub enum Outcome {
    Passed,
    Failed(String),
    /// No probe was sent, which says nothing of the target.
    Skipped(String),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    Down,
    /// It has passed no check yet, or cannot be checked. It gets traffic.
    Unchecked,
    Up,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Verdict {
    pub state: State,
    /// Why the last check did not pass.
    pub fault: Option<String>,
    /// Whether the last check was skipped.
    pub skipped: bool,
    /// Outcomes in a row that speak against the state.
    streak: u32,
}

impl Outcome {
    pub const LABELS: [&str; 3] = ["passed", "failed", "skipped"];

    pub fn label(&self) -> &'static str {
        Self::LABELS[match self {
            Self::Passed => 0,
            Self::Failed(_) => 1,
            Self::Skipped(_) => 2,
        }]
    }
}

impl State {
    pub const ALL: [Self; 3] = [Self::Down, Self::Unchecked, Self::Up];

    pub fn label(self) -> &'static str {
        match self {
            Self::Down => "down",
            Self::Unchecked => "unchecked",
            Self::Up => "up",
        }
    }
}

impl Verdict {
    pub fn new(down: bool) -> Self {
        Self {
            state: if down { State::Down } else { State::Unchecked },
            fault: None,
            skipped: false,
            streak: 0,
        }
    }

    pub fn record(&mut self, outcome: Outcome, health: &Health, blame: Blame) {
        let (next, needed) = match (&outcome, self.state) {
            (Outcome::Passed, State::Down) => (State::Up, health.rise.get()),
            (Outcome::Passed, _) => (State::Up, 1),
            (Outcome::Failed(_) | Outcome::Skipped(_), State::Down) => (State::Down, 1),
            (Outcome::Failed(_), _) => (State::Down, health.fall.get()),
            (Outcome::Skipped(_), _) => (State::Unchecked, 1),
        };
        self.streak = (self.streak + 1).min(needed);
        match (next == State::Down && self.state != State::Down, blame) {
            (true, Blame::Ours) => self.streak = 0,
            (true, Blame::Unclear) => {}
            _ if self.streak == needed => (self.state, self.streak) = (next, 0),
            _ => {}
        }
        self.skipped = matches!(outcome, Outcome::Skipped(_));
        self.fault = match outcome {
            Outcome::Passed => None,
            Outcome::Failed(fault) | Outcome::Skipped(fault) => Some(fault),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Outcomes and states by their first letters, with `rise = 2` and `fall = 3`.
    fn states(outcomes: &str) -> String {
        let mut verdict = Verdict::new(false);
        let state = |outcome| {
            let blame = match outcome {
                'o' => Blame::Ours,
                '?' => Blame::Unclear,
                _ => Blame::Target,
            };
            let outcome = match outcome {
                'p' => Outcome::Passed,
                'f' | 'o' | '?' => Outcome::Failed(String::new()),
                _ => Outcome::Skipped(String::new()),
            };
            verdict.record(outcome, &Health::default(), blame);
            match verdict.state {
                State::Down => 'd',
                State::Unchecked => '?',
                State::Up => 'u',
            }
        };
        outcomes.chars().map(state).collect()
    }

    #[test]
    fn only_a_run_of_outcomes_changes_the_state() {
        assert_eq!(states("pffpfffpfppf"), "uuuuuudddduu");
        assert_eq!(states("fff"), "??d");
    }

    #[test]
    fn a_failure_that_may_be_ours_fells_nobody() {
        assert_eq!(states("p????f"), "uuuuud");
        assert_eq!(states("pffoooofffoo"), "uuuuuuuuuddd");
    }

    #[test]
    fn a_skipped_check_neither_fells_nor_raises() {
        assert_eq!(states("psssfffsss"), "u?????dddd");
    }
}
