//! Zones loaded from files.

use std::fs;

use domain::base::iana::Rtype;
use redirector_cdni::base::name::Name;

use super::*;
use crate::config::Config;

const APEX: &str = "$TTL 1h\n@ SOA ns hostmaster 1 2h 1h 2w 5m\n NS ns\n";

/// Loads `cdn.example` from a file, beside hosts that are steered by DNS.
fn load(file: &str, hosts: &[&str]) -> Result<Zones, String> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("z"), file).unwrap();
    fs::write(
        folder.path().join("more records"),
        "@ A 192.0.2.9\n$ORIGIN x\n",
    )
    .unwrap();
    let mut config = String::from(
        "dns.listen = ['192.0.2.53:53']\n\
         zone = [{ name = 'cdn.example', file = 'z' }, { name = 'in.w.cdn.example', nameservers = ['ns.example'] }]\n",
    );
    for host in ["v.eu"].iter().chain(hosts) {
        config += &format!("[[host]]\nname = '{host}.cdn.example'\ndns-default = 'd.example'\n");
    }
    let config = Config::parse(&config, &folder.path().join("r.toml")).unwrap();
    Zones::load(&config)
        .map_err(|cause| format!("{cause:#}").replace(folder.path().to_str().unwrap(), ""))
}

fn find(zones: &Zones, name: &str, rtype: Rtype) -> String {
    let name: Name = format!("{name}cdn.example").parse().unwrap();
    match zones.find(zones.holding(name.wire()).unwrap(), name.wire(), rtype) {
        Found::Node(node) => node.rrset(rtype).map_or("NODATA".into(), |rrset| {
            format!("{} {}", rrset.ttl, rrset.data[0])
        }),
        Found::Delegation { cut, .. } => format!("cut {cut}"),
        Found::Redirection { owner, .. } => format!("DNAME at {owner}"),
        Found::Nothing => "NXDOMAIN".into(),
    }
}

#[test]
fn a_file_in_the_style_of_bind_loads_with_any_line_ending() {
    let file = r#"; "comment (
$ttl 1H30m
@ IN SOA ns1 host\.master ( 2026010101 ; serial
        2h 1h 2w 5m )
  in ns ns1
  IN 1d MX 10 @
  60 IN CAA 0 issue "ca.example; account=1"
  HTTPS 1 svc alpn="h2,h3" port=8443
WWW CNAME @
text TXT "a;b (c)" "é\"" plain
_sip._udp SRV 1 2 5060 www
raw A \# 4 c000 0201
raw TYPE1000 \# 2 abcd
$INCLUDE "more records" inc
$ORIGIN sub
last AAAA 2001:db8::1"#;
    for ending in ["\n", "\r\n", "\r"] {
        let zones = load(
            &file.replace('\n', ending).replace(" IN ", "\u{a0}IN\u{a0}"),
            &[],
        )
        .unwrap();
        for (name, rtype, expected) in [
            (
                "",
                Rtype::SOA,
                r"5400 ns1.cdn.example. host\.master.cdn.example. 2026010101 7200 3600 1209600 300",
            ),
            ("", Rtype::MX, "86400 10 cdn.example."),
            ("", Rtype::CAA, r#"60 0 issue "ca.example; account=1""#),
            (
                "",
                Rtype::HTTPS,
                "5400 1 svc.cdn.example. alpn=h2,h3 port=8443",
            ),
            ("www.", Rtype::CNAME, "5400 cdn.example."),
            (
                "text.",
                Rtype::TXT,
                r#"5400 "a;b (c)" "\195\169\"" "plain""#,
            ),
            ("_sip._udp.", Rtype::SRV, "5400 1 2 5060 www.cdn.example"),
            ("raw.", Rtype::A, "5400 192.0.2.1"),
            ("raw.", Rtype::from_int(1000), r"5400 \# 2 ab cd"),
            ("inc.", Rtype::A, "5400 192.0.2.9"),
            ("last.sub.", Rtype::AAAA, "5400 2001:db8::1"),
        ] {
            assert_eq!(find(&zones, name, rtype), expected);
        }
    }
}

#[test]
fn names_exist_by_records_hosts_and_wildcards() {
    let records = "*.any A 192.0.2.1\na.b.any A 192.0.2.2\nsub NS ns.sub\nns.sub A 192.0.2.3\n";
    let zones = load(&format!("{APEX}{records}"), &["*.live", "v.c.any"]).unwrap();
    for (name, expected) in [
        ("eu.", "NODATA"),
        ("live.", "NODATA"),
        ("w.", "NODATA"),
        ("nope.", "NXDOMAIN"),
        ("x.v.eu.", "NXDOMAIN"),
        ("x.y.any.", "3600 192.0.2.1"),
        ("b.any.", "NODATA"),
        ("x.b.any.", "NXDOMAIN"),
        ("c.any.", "NODATA"),
        ("sub.", "cut sub.cdn.example"),
        ("ns.sub.", "cut sub.cdn.example"),
    ] {
        assert_eq!(find(&zones, name, Rtype::A), expected, "{name}");
    }
    assert_eq!(find(&zones, "sub.", Rtype::DS), "NODATA");
}

#[test]
fn a_wildcard_host_is_kept_from_what_the_zone_holds() {
    let records = "www A 192.0.2.1\n_acme.x.w TXT t\n*.s.w A 192.0.2.1\nsub.w NS ns.example.\n";
    let zones = load(&format!("{APEX}{records}"), &["*.w"]).unwrap();
    let mut reserved: Vec<_> = zones
        .reserved()
        .iter()
        .map(|it| it.to_string().replace(".w.cdn.example", ""))
        .collect();
    reserved.sort();
    assert_eq!(reserved, ["*.in", "*.s", "*.sub", "_acme.x", "in", "sub"]);
}

#[test]
fn a_set_has_no_duplicates_and_the_ttl_of_its_last_part() {
    let records = "a 9 MX 1 x\n MX 1 X\n MX 2 x\nb TXT t\n TXT T\na 20 MX 2 x\n";
    let zones = load(&format!("{APEX}{records}"), &[]).unwrap();
    for (name, rtype, ttl) in [("a", Rtype::MX, 20), ("b", Rtype::TXT, 3600)] {
        let name: Name = format!("{name}.cdn.example").parse().unwrap();
        let zone = zones.holding(name.wire()).unwrap();
        let rrset = zone.rrset(name.wire(), rtype).unwrap();
        assert_eq!((rrset.data.len(), rrset.ttl), (2, ttl));
    }
}

#[test]
fn a_fault_is_refused_with_file_line_and_reason() {
    let long_text = format!("x TXT \"{}\"", "k".repeat(300));
    let long_template = format!("$GENERATE 1-999999 a$ TXT {}", "k".repeat(300));
    for (records, expected) in [
        (
            "x A 192.0.2",
            "/z, line 4: cannot read the A record of x.cdn.example",
        ),
        ("\nx TXT ( a\n b", "/z, line 5: a '(' is never closed"),
        ("x TXT \"a\nb\"", "line 4: a '\"' is not closed"),
        ("x CNAME a..b", "line 4: cannot read the CNAME record"),
        ("x A \\# 3 c00002", "does not fit its type"),
        ("x 1y A 192.0.2.1", "\"1y\" is not a time"),
        ("x CH TXT a", "only class IN"),
        ("x AA 192.0.2.1", "\"AA\" is not a record type"),
        ("x NULL 52", "RFC 3597"),
        ("x LOC 52 N", "it ends too soon"),
        ("x MX 65536 a", "\"65536\" is not a number from 0 to 65535"),
        (
            "x A 192.0.2.1 192.0.2.2",
            "\"192.0.2.2\" is a word too many",
        ),
        ("x TXT \\256", "not \\000 to \\255"),
        ("x MX \\# 4 0000c000", "does not fit its type"),
        ("x HTTPS 1 . port=1 port=2", "\"port\" is given twice"),
        (
            &long_text,
            "has 300 bytes, and the limit is 255; split it as \"first part\"",
        ),
        (
            "x CNAME y\nx TXT a",
            "line 5: x.cdn.example has a CNAME beside",
        ),
        ("x CNAME y\nx CNAME z", "a second CNAME"),
        ("@ CNAME y", "at the apex"),
        ("x DNAME y\nx DNAME z", "a second DNAME"),
        (
            "eu DNAME y",
            "the DNAME of eu.cdn.example sends resolvers elsewhere",
        ),
        ("V.eu TXT a", "line 4: v.eu.cdn.example is steered by DNS"),
        ("eu NS ns.example.", "its zone delegates eu.cdn.example"),
        ("$INCLUDE z", "does a file include itself?"),
        (
            "$INCLUDE none",
            "/z, line 4: cannot read the zone file /none",
        ),
        ("$GENERATE 1-2", "cannot read this \"$GENERATE\""),
        ("$GENERATE 2-1 a$ A 192.0.2.$", "\"2-1\" is not a range"),
        ("$GENERATE 1-2 a$ MX 1 b", "quote it"),
        (
            "$GENERATE 1-2 a${0,0,y} TXT b",
            "needs ${OFFSET,WIDTH,BASE}",
        ),
        (
            "$GENERATE 255-256 a$ A 192.0.2.$",
            "line 4: cannot read the A record of a256.",
        ),
        ("$GENERATE 1-4001 a TXT $", "more than 4000 TXT"),
        (&long_template, "over the limit of 256 MiB"),
        // The faulty record is not reached, as the count comes first.
        (
            "x A y\n$GENERATE 1-1499998 a$ TXT b",
            "line 5: the zones together would have more than 1500000",
        ),
    ] {
        let error = load(&format!("{APEX}{records}"), &[]).unwrap_err();
        assert!(error.contains(expected), "{records}: {error}");
    }
    assert!(
        load("", &[])
            .unwrap_err()
            .contains("/z: there is no SOA record at cdn.example")
    );
}

#[test]
fn damaged_records_are_read_or_refused_without_a_panic() {
    let records = [
        r#"a TXT "a b" c\065"#,
        r#"a HTTPS 1 . mandatory=alpn alpn="h2,h3" no-default-alpn port=1 ipv4hint=192.0.2.1 ech=AAAA ipv6hint=::1 key9=x"#,
        r#"a CAA 0 issue "x""#,
        r#"a NAPTR 1 1 "u" "s" "!a!b!" ."#,
        r"a TYPE65 \# 3 000100",
        "a SOA b c 1 2 3 4 5",
        "a DS 1 8 2 abcd",
        "a DNSKEY 256 3 8 AAAA",
        "a TLSA 3 1 1 abcd",
        "a SSHFP 1 1 abcd",
        "a IPSECKEY 1 3 2 b.c AAAA",
        "a NSEC3PARAM 1 0 0 ab",
        "a HINFO b c",
        "a 1h IN SRV 1 2 3 b.c.",
        "a LOC 1 2 3.4 N 5 W -6.7m 8 9m",
        "a APL !1:192.0.2.0/24 2:::/0",
        "a RRSIG A 8 2 1 20260101000000 1 1 . AAAA",
        "a NSEC3 1 0 0 - 2vptu5ti A CAA",
        "a A6 64 ::1 b",
        "a HIP 2 ab AAAA b",
        r#"$GENERATE 1-3/2 a${1,2,n} MX "$ b\$""#,
    ];
    let damage = [
        "\"",
        "\\",
        "\\#",
        " ",
        "(",
        ")",
        ".",
        "=",
        ",",
        "@",
        "é",
        "\"\"",
        "99999999999",
        "\\255",
        "",
        "-",
        "*",
    ];
    let folder = tempfile::tempdir().unwrap();
    let (path, apex) = (folder.path().join("z"), "cdn.example".parse().unwrap());
    let mut random = fastrand::Rng::with_seed(1);
    let mut read = 0;
    for _ in 0..5000 {
        let mut pieces: Vec<_> = random
            .choice(records)
            .unwrap()
            .split_inclusive(|_| true)
            .collect();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..pieces.len());
            pieces.splice(
                at..pieces.len().min(at + random.usize(..4)),
                random.choice(damage),
            );
        }
        fs::write(&path, pieces.concat()).unwrap();
        let outcome = std::panic::catch_unwind(|| file::read(&path, &apex).is_ok());
        read += usize::from(outcome.unwrap_or_else(|_| panic!("{}", pieces.concat())));
    }
    assert!((250..4750).contains(&read), "{read}");
}
