//! Zone files give the records that BIND reads from them.

use std::{collections::BTreeMap, fs, path::Path, process::Command};

use anyhow::Result;
use domain::base::rdata::{ComposeRecordData, RecordData};
use redirector_lab::{output, scratch_dir};
use redirector_routing::zone::file;

/// The TTL of each owner, type and data, in wire form.
type Records = BTreeMap<(Vec<u8>, u16, Vec<u8>), u32>;

fn ours(path: &Path, apex: &str) -> Result<Records> {
    let mut records = Records::new();
    for record in file::read(path, &apex.parse()?)? {
        let mut data = Vec::new();
        let Ok(()) = record.data.compose_rdata(&mut data);
        let (owner, rtype) = (record.owner.wire().to_vec(), record.data.rtype().to_int());
        records.insert((owner, rtype, data), record.ttl);
    }
    Ok(records)
}

/// BIND's raw format has the data in wire form.
fn binds(path: &Path, apex: &str) -> Result<Records> {
    fn take<'a>(rest: &mut &'a [u8], length: usize) -> &'a [u8] {
        rest.split_off(..length).unwrap()
    }
    fn number(rest: &mut &[u8], length: usize) -> u32 {
        (take(rest, length).iter()).fold(0, |sum, &byte| sum << 8 | u32::from(byte))
    }
    fn counted(rest: &mut &[u8]) -> Vec<u8> {
        let length = number(rest, 2);
        take(rest, length as usize).to_vec()
    }
    let mut command = Command::new("named-compilezone");
    command.args("-i none -k ignore -n ignore -r ignore -F raw=0 -o raw".split(' '));
    output(
        command
            .arg(apex)
            .arg(path)
            .current_dir(path.with_file_name("")),
    )?;
    let (raw, mut records) = (fs::read(path.with_file_name("raw"))?, Records::new());
    let rest = &mut &raw[12..];
    while !rest.is_empty() {
        let [_size, _class, rtype, _covered, ttl, count] =
            [4, 2, 2, 2, 4, 4].map(|it| number(rest, it));
        let owner = counted(rest).to_ascii_lowercase();
        for _ in 0..count {
            records.insert((owner.clone(), rtype as u16, counted(rest)), ttl);
        }
    }
    Ok(records)
}

/// Returns how many records there are.
fn compare(text: &[u8], included: &str) -> Result<usize> {
    let dir = scratch_dir()?;
    let path = dir.path().join("zone");
    fs::write(&path, text)?;
    fs::write(dir.path().join("more"), included)?;
    let (ours, binds) = (ours(&path, "cdn.example")?, binds(&path, "cdn.example")?);
    let only_in = |one: &Records, other: &Records| -> Vec<String> {
        let missing = one.iter().filter(|(key, ttl)| other.get(key) != Some(ttl));
        let show = |((owner, rtype, data), ttl): (&(Vec<u8>, u16, Vec<u8>), _)| {
            format!("{} {ttl} TYPE{rtype} {data:02x?}", owner.escape_ascii())
        };
        missing.map(show).collect()
    };
    assert!(
        ours == binds,
        "ours: {:#?}\nBIND's: {:#?}\n{}",
        only_in(&ours, &binds),
        only_in(&binds, &ours),
        String::from_utf8_lossy(&text[..text.len().min(2000)])
    );
    Ok(ours.len())
}

pub const EVERY_TYPE: &str = include_str!("every-type.zone");

#[test]
fn every_type_in_every_spelling() -> Result<()> {
    assert!(compare(EVERY_TYPE.as_bytes(), "")? > 120);
    Ok(())
}

#[test]
fn bytes_of_a_code_page_stand_for_themselves() -> Result<()> {
    let text =
        b"; caf\xe9\n@ 60 SOA a b 1 2 3 4 5\n NS a.example.\ncaf\xe9 TXT \"\xe9\xff\" \xc2\n";
    assert_eq!(compare(text, "")?, 3);
    Ok(())
}

#[test]
fn ttls_owners_and_origins_are_inherited_alike() -> Result<()> {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..40 {
        let mut serial = 0;
        let mut lines = |count, may_include: bool| {
            let mut text = String::new();
            for _ in 0..count {
                serial += 1;
                let ttl = random.u32(1..1000);
                let head = match random.u8(..6) {
                    0 => format!("{ttl} IN"),
                    1 => format!("IN {ttl}m"),
                    _ => String::new(),
                };
                text += &match random.u8(..14) {
                    0 if random.bool() => format!("$TTL {ttl}\n"),
                    1 => format!("$ORIGIN o{serial}\n"),
                    2 => format!("$GENERATE 1-2 g{serial}-$ {head} PTR t$\n"),
                    3 if may_include => format!("$INCLUDE more i{serial}\nafter{serial} PTR t\n"),
                    4..=6 => format!("n{serial} {head} TXT a\n\t{ttl} TXT b\n TXT c\n"),
                    7 | 8 => format!("n{serial} PTR t\n {head} ( MX ; comment\n 1 @ )\n"),
                    _ => format!("n{serial} {head} PTR t\n"),
                };
            }
            text
        };
        let (body, included) = (lines(20, true), lines(4, false));
        let soa_ttl = if random.bool() { "" } else { "77" };
        let text = format!("@ {soa_ttl} SOA a b 1 2 3 4 300\n NS a.example.\n{body}");
        assert!(compare(text.as_bytes(), &included)? > 10);
    }
    Ok(())
}

#[test]
fn any_byte_in_any_escape() -> Result<()> {
    let mut text = b"$TTL 60\n@ SOA a b 1 2 3 4 5\n NS a.example.\n".to_vec();
    for byte in 0..=255u8 {
        let mut spellings = vec![format!("\\{byte:03}").into_bytes()];
        if !byte.is_ascii_digit() && !b"\0\r\n".contains(&byte) {
            spellings.push(vec![b'\\', byte]);
        }
        for (index, spelling) in spellings.iter().enumerate() {
            let records = format!(
                "x%y.n{byte}-{index} PTR x%y\n TXT x%y \"%\"\n SRV 1 1 1 x%\n CAA 0 a \"%\"\n HTTPS 1 x% key99=x%\n"
            );
            let parts: Vec<_> = records.split('%').map(str::as_bytes).collect();
            text.extend(parts.join(&spelling[..]));
        }
    }
    assert_eq!(compare(&text, "")?, 2 + 5 * (256 + 243));
    Ok(())
}
