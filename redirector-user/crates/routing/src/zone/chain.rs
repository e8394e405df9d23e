//! A signed zone's NSEC records in canonical order, and which of them denies what (RFC 4035 §3.1.3).

use redirector_cdni::base::name::{Name, suffixes};

/// It starts with the apex.
#[derive(Clone, Debug)]
pub struct Chain(pub Vec<Link>);

#[derive(Clone, Debug)]
pub struct Link {
    pub owner: Name,
    /// The NSEC record and its signatures. They are uncompressed, so that they can end any reply.
    pub bytes: Box<[u8]>,
    pub records: u16,
}

/// Names sort by this as RFC 4034 §6.1 has it.
pub fn canonical_key(name: &[u8]) -> Vec<&[u8]> {
    let mut labels: Vec<_> = suffixes(name).map(first_label).collect();
    labels.reverse();
    labels
}

fn first_label(name: &[u8]) -> &[u8] {
    let length = name.first().copied().unwrap_or(0);
    name.get(1..=usize::from(length)).unwrap_or_default()
}

impl Chain {
    /// The name's own link, or else the one that covers it.
    pub fn at(&self, name: &[u8]) -> &Link {
        &self.0[self.position(name)]
    }

    /// The link that covers a name whose closest encloser is `encloser` bytes long. Only the label
    /// below the encloser counts, as no owner is at or under that.
    pub fn below(&self, encloser: usize, name: &[u8]) -> &Link {
        let next_closer = suffixes(name).take_while(|it| it.len() > encloser).last();
        let key = canonical_key(next_closer.unwrap_or(name));
        let is_before = |link: &Link| {
            let owner = canonical_key(link.owner.wire());
            owner <= key || owner.starts_with(&key)
        };
        &self.0[self.0.partition_point(is_before).saturating_sub(1)]
    }

    /// What [`Self::below`] gives from each label on, in order. The first label is empty.
    pub fn gaps(&self, encloser: &[u8]) -> Vec<(&[u8], &Link)> {
        let first = self.position(encloser);
        let mut gaps = vec![(&[][..], &self.0[first])];
        for link in &self.0[first + 1..] {
            let is_child = |name: &&[u8]| suffixes(name).nth(1) == Some(encloser);
            let Some(label) = suffixes(link.owner.wire()).find(is_child).map(first_label) else {
                break;
            };
            gaps.pop_if(|last| last.0 == label);
            gaps.push((label, link));
        }
        gaps
    }

    fn position(&self, name: &[u8]) -> usize {
        let key = canonical_key(name);
        let is_before = |link: &Link| canonical_key(link.owner.wire()) <= key;
        self.0.partition_point(is_before).saturating_sub(1)
    }
}
