//! The country codes of ISO 3166-1.

use super::model::Place;

/// The second letters, for each first letter from a to z. `xk`, Kosovo, is a code for private
/// use on which the databases agree.
const ASSIGNED: [&str; 26] = [
    "defgilmoqrstuwxz",
    "abdefghijlmnoqrstvwyz",
    "acdfghiklmnoruvwxyz",
    "ejkmoz",
    "ceghrst",
    "ijkmor",
    "abdefghilmnpqrstuwy",
    "kmnrtu",
    "delmnoqrst",
    "emop",
    "eghimnprwyz",
    "abcikrstuvy",
    "acdefghklmnopqrstuvwxyz",
    "acefgilopruz",
    "m",
    "aefghklmnrstwy",
    "a",
    "eosuw",
    "abcdeghijklmnorstvxyz",
    "cdfghjklmnortvwz",
    "agmsyz",
    "aceginu",
    "fs",
    "k",
    "et",
    "amw",
];

/// Codes of other registries, withdrawn codes, and languages, each with the country that is meant.
const MISTAKES: [(&str, &str); 20] = [
    ("bu", "mm"),
    ("cs", "cz"),
    ("da", "dk"),
    ("dd", "de"),
    ("el", "gr"),
    ("en", "gb"),
    ("fa", "ir"),
    ("fx", "fr"),
    ("he", "il"),
    ("hi", "in"),
    ("ja", "jp"),
    ("ko", "kr"),
    ("po", "pl"),
    ("sp", "es"),
    ("su", "ru"),
    ("sw", "se"),
    ("tp", "tl"),
    ("uk", "gb"),
    ("zh", "cn"),
    ("zr", "cd"),
];

impl Place {
    /// What is wrong and what to write, if the place is in a country that ISO 3166 does not have.
    pub fn unknown_country(&self) -> Option<String> {
        let (Self::Country(code) | Self::Subdivision(code)) = self else {
            return None;
        };
        let code = code.get(..2).filter(|code| !is_assigned(code))?;
        let known = MISTAKES.iter().find(|(written, _)| *written == code);
        let swapped = Some(code.chars().rev().collect::<String>()).filter(|it| is_assigned(it));
        let remedy = match known.map(|&(_, meant)| meant.to_owned()).or(swapped) {
            _ if matches!(code, "eu" | "ap") => "list the region's countries".into(),
            Some(meant) => format!("is {meant:?} meant?"),
            None => "look up the country's alpha-2 code".into(),
        };
        Some(format!("ISO 3166 has no country {code:?}; {remedy}"))
    }
}

fn is_assigned(code: &str) -> bool {
    let &[first @ b'a'..=b'z', second] = code.as_bytes() else {
        return false;
    };
    ASSIGNED[usize::from(first - b'a')].contains(char::from(second))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_code_is_told_the_likely_one() {
        let letters: usize = ASSIGNED.iter().map(|seconds| seconds.len()).sum();
        assert_eq!(letters, 249 + 1);
        for (written, meant) in MISTAKES {
            assert!(!is_assigned(written) && is_assigned(meant), "{written}");
        }
        for (place, expected) in [
            (Place::country("UK"), "\"gb\" meant"),
            (Place::subdivision("uk-eng"), "\"gb\" meant"),
            (Place::country("rf"), "\"fr\" meant"),
            (Place::country("eu"), "list the region's"),
            (Place::country("qq"), "look up"),
        ] {
            let warning = place.unwrap().unknown_country().unwrap();
            assert!(warning.contains(expected), "{warning}");
        }
        assert_eq!(Place::country("gb").unwrap().unknown_country(), None);
    }
}
