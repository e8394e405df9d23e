//! A shortcut for prefixes in the two forms that nearly all are written in.

use ipnet::{IpNet, Ipv4Net};

use crate::base::prefix::Prefix;

/// Reads `192.0.2.0/24` or `2001:db8::/32`. Any other form, host bits and all errors give `None`,
/// and are left to [`Prefix::parse_masking`].
pub fn plain(text: &str, is_ipv6: bool) -> Option<Prefix> {
    if is_ipv6 {
        return ipv6(text.as_bytes());
    }
    let net: Ipv4Net = text.parse().ok()?;
    (net == net.trunc()).then(|| IpNet::V4(net).into())
}

/// `ipnet` tries each group as an IPv4 address first, and takes four times as long.
fn ipv6(mut text: &[u8]) -> Option<Prefix> {
    let mut address = 0;
    for shift in (1..8).rev().map(|group| 16 * group) {
        address |= u128::from(digits(&mut text, 16, 4)?) << shift;
        text = text.strip_prefix(b":")?;
        if let Some(mut rest) = text.strip_prefix(b":/") {
            let length = digits(&mut rest, 10, 3).filter(|&length| length <= 128)?;
            let prefix = Prefix::new(address, length as u8);
            return (rest.is_empty() && prefix.first() == address).then_some(prefix);
        }
    }
    None
}

/// Takes from one to `most` digits off the start.
fn digits(text: &mut &[u8], radix: u32, most: usize) -> Option<u32> {
    let values = text
        .iter()
        .take(most)
        .map_while(|&byte| char::from(byte).to_digit(radix));
    let (count, number) = values.fold((0, 0), |(count, number), digit| {
        (count + 1, number * radix + digit)
    });
    *text = &text[count..];
    (count > 0).then_some(number)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shortcut_never_differs_from_the_full_reader() {
        let mut rng = fastrand::Rng::with_seed(1);
        for sample in [
            "192.0.2.0/24",
            "0.0.0.0/0",
            "10.20.255.255/32",
            "2001:dB8::/32",
            "1:2:3:4:5:6:7::/128",
        ] {
            let is_ipv6 = sample.contains(':');
            assert_eq!(plain(sample, is_ipv6), Some(sample.parse().unwrap()));
            for _ in 0..5000 {
                let mut text = sample.to_owned();
                for _ in 0..rng.usize(1..3) {
                    let at = rng.usize(..text.len());
                    let piece = rng
                        .choice(["", "0", "2", "9", "f", ".", ":", "/", " ", "0:"])
                        .unwrap();
                    text.replace_range(at..at + rng.usize(..2), piece);
                }
                if let Some(prefix) = plain(&text, is_ipv6) {
                    assert_eq!(Prefix::parse_masking(&text), Ok((prefix, false)), "{text}");
                }
            }
        }
    }
}
