//! `CdniCapReport` and `CdniCapQuery`.

use anyhow::Result;
use redirector_lab::{Router, output};
use serde_json::{Value, json};

use crate::peer;
use crate::support::*;

const GEOFEED: &str = "\
    198.18.1.0/24,CN,CN-BJ,CityA\n198.18.1.128/25,CN,CN-BJ,CityC\n198.18.2.0/24,CN,CN-SH,CityX\n\
    198.18.3.0/24,US,US-CA,CityY\n198.18.4.0/24,US,US-NY,CityY\n198.18.5.0/24,FR,,\n";

/// Writes a city database with the names in the draft's example, for other networks.
const WRITE_DATABASE: &str = r#"
    use MaxMind::DB::Writer::Tree;
    my %types = (subdivisions => ['array', 'map'], iso_code => 'utf8_string', en => 'utf8_string');
    my $tree = MaxMind::DB::Writer::Tree->new(
        ip_version => 4, record_size => 24, database_type => 'City', languages => ['en'],
        description => { en => 'Test' }, remove_reserved_networks => 0,
        map_key_type_callback => sub { $types{$_[0]} // 'map' });
    sub place { +{ iso_code => $_[0], names => { en => $_[1] } } }
    for (['198.19.1.0/24', 'CN', 'China', 'BJ', 'Beijing', 'CityB'],
         ['198.19.2.0/24', 'CN', 'China', 'SH', 'Shanghai', 'CityZ'],
         ['198.19.3.0/24', 'US', 'United States', 'CA', 'California', 'CityY']) {
        $tree->insert_network($$_[0], { country => place(@$_[1, 2]),
            subdivisions => [place(@$_[3, 4])], city => { names => { en => $$_[5] } } });
    }
    open my $file, '>:raw', $ARGV[0] or die $!;
    $tree->write_tree($file);
"#;

/// The draft's §4.2.3.1.
fn example() -> Value {
    json!({
        "IPVersion": 1, "ServiceStatus": 1,
        "MaxAquisitionBW": 10000, "UsedAquisitionBW": 2000,
        "MaxDeliveryBW": 20000, "UsedDeliveryBW": 5000,
        "DeliveryProtocol": ["HTTP", "RSTP"],
        "Coverage": [
            { "Country": "China", "State": [
                { "Name": "Beijing", "City": ["CityA", "CityB"] },
                { "Name": "Shanghai", "City": ["CityX"] },
            ] },
            { "Country": "US", "State": [{ "Name": "California", "City": ["CityY"] }] },
        ],
    })
}

/// The standby, as a dCDN with these `cap` keys.
fn upstream(router: Router, databases: &str, cap: &str) -> Result<Router> {
    router.write("geofeed.csv", GEOFEED)?;
    let rest = format!(
        "peering.listen = $PEERING\ngeo.databases = [{databases}]\n\
         {STANDBY}token-file = 'peer.token'\ncap = {{ {cap} }}"
    );
    start(router, &ucdn_config(&rest))
}

fn report(router: &Router, document: Value) -> Result<u16> {
    Ok(call(router.peering, "POST /CdniCapReport", document)?.status)
}

/// Those of the subnets that the dCDN gets.
fn served<'a>(router: &Router, subnets: &[&'a str]) -> Vec<&'a str> {
    let is_served = |subnet: &&str| steer(&router.client(), subnet).unwrap().starts_with(NEXT);
    subnets.iter().copied().filter(is_served).collect()
}

#[test]
fn the_example_report_confines_the_dcdn_to_its_cities() -> Result<()> {
    let router = Router::on_loopback()?;
    let mut perl = std::process::Command::new("perl");
    output(
        perl.args(["-e", WRITE_DATABASE])
            .arg(router.dir().join("city.mmdb")),
    )?;
    let mut router = upstream(router, "'city.mmdb', 'geofeed.csv'", "push = true")?;
    let inside = [
        "198.18.1.0/25",
        "198.18.2.0/24",
        "198.18.3.0/24",
        "198.19.1.0/24",
        "198.19.3.0/24",
    ];
    let outside = [
        "198.18.1.128/25",
        "198.18.4.0/24",
        "198.19.2.0/24",
        "2001:db8::/48",
    ];
    let all = [&inside[..], &outside].concat();
    assert_eq!(served(&router, &all), all);
    assert_eq!(report(&router, example())?, 200);
    assert_eq!(served(&router, &all), inside);
    assert_eq!(router.status()?["warnings"], json!([]));

    router.kill()?;
    router.start()?;
    assert_eq!(served(&router, &all), inside);
    router.reload()?;
    assert_eq!(served(&router, &all), inside);

    let wider = json!([{ "Country": "china", "State": [{ "Name": "Shanghai" }] }, { "Country": "United States" }]);
    assert_eq!(report(&router, with(example(), "Coverage", wider))?, 200);
    let expected = [
        "198.18.2.0/24",
        "198.18.3.0/24",
        "198.19.3.0/24",
        "198.18.4.0/24",
        "198.19.2.0/24",
    ];
    assert_eq!(served(&router, &all), expected);
    Ok(())
}

#[test]
fn a_place_that_does_not_resolve_is_a_warning_until_a_database_knows_it() -> Result<()> {
    let router = upstream(Router::on_loopback()?, "'geofeed.csv'", "push = true")?;
    let coverage = json!([{ "Country": "FR" }, { "Country": "Atlantis" }, { "Country": "DE" }]);
    assert_eq!(report(&router, with(example(), "Coverage", coverage))?, 200);
    assert_eq!(
        served(&router, &["198.18.5.0/24", "198.18.6.0/24"]),
        ["198.18.5.0/24"]
    );
    let warnings = router.status()?["warnings"].to_string();
    assert!(
        warnings.contains("Atlantis") && warnings.contains("DE"),
        "{warnings}"
    );
    router.write("geofeed.csv", format!("{GEOFEED}198.18.6.0/24,DE,,\n"))?;
    wait_for_target(&router.client(), "198.18.6.0/24", NEXT)
}

#[test]
fn status_bandwidth_and_ip_version_feed_the_choice() -> Result<()> {
    let router = upstream(Router::on_loopback()?, "", "push = true")?;
    let both = ["198.18.1.0/24", "2001:db8::/48"];
    let base = with(
        with(example(), "Coverage", Value::Null),
        "IPVersion",
        json!([1, 2]),
    );
    for (key, value, expected) in [
        ("ServiceStatus", 1, &both[..]),
        ("ServiceStatus", 2, &[]),
        ("IPVersion", 1, &both[..1]),
        ("UsedDeliveryBW", 20_000, &[]),
        ("UsedAquisitionBW", 10_001, &[]),
        ("IPVersion", 2, &both[1..]),
    ] {
        assert_eq!(report(&router, with(base.clone(), key, value))?, 200);
        assert_eq!(served(&router, &both), expected, "{key} {value}");
    }
    assert_eq!(
        report(&router, with(base.clone(), "ServiceStatus", 7))?,
        400
    );
    assert_eq!(served(&router, &both), &both[1..]);
    wait_for_status(&router, "/0/cap/error", |it| {
        it.to_string().contains("ServiceStatus")
    })?;

    assert_eq!(report(&router, with(base, "UsedDeliveryBW", 19_000))?, 200);
    let count = served(&router, &[both[0]; 400]).len();
    assert!((130..270).contains(&count), "{count} of 400");

    router.configure(&ucdn_config(&format!(
        "peering.listen = $PEERING\n{STANDBY}token-file = 'peer.token'"
    )))?;
    router.reload()?;
    assert_eq!(report(&router, example())?, 403);
    wait_for_status(&router, "/0", |it| it["cap"].is_null())?;
    assert_eq!(served(&router, &[both[0]; 50]).len(), 50);
    Ok(())
}

#[test]
fn a_dcdn_that_stops_answering_queries_is_retired_at_max_age() -> Result<()> {
    let peer = peer::saying(peer::reply(json!({ "ServiceStatus": 1 })))?;
    let cap = format!(
        "url = 'http://{}/CdniCapQuery', interval = 0.1, max-age = 2",
        peer.address
    );
    let router = upstream(Router::on_loopback()?, "", &cap)?;
    wait_for_status(&router, "/0/cap/in-service", |it| it == true)?;
    assert!(peer.requests()[0].head.starts_with("GET /CdniCapQuery "));
    peer.say(peer::reply("").status(500));
    wait_for_target(&router.client(), "198.18.1.0/24", DEFAULT)?;
    peer.say(peer::reply(json!({ "ServiceStatus": 1 })));
    wait_for_target(&router.client(), "198.18.1.0/24", NEXT)
}

#[test]
fn a_dcdn_serves_and_reports_its_file_and_its_state() -> Result<()> {
    let up = upstream(Router::on_loopback()?, "'geofeed.csv'", "push = true")?;
    let down = Router::on_loopback()?;
    down.write("cap.json", example().to_string())?;
    let config = format!(
        "peering.listen = $PEERING\nsurrogate = [{{ name = 'edge', dns-target = 'edge.example' }}]\n\
         [[ucdn]]\nname = 'up'\ntoken-file = 'peer.token'\nhosts = ['{HOST}']\n\
         fallback = '//back.example.net'\n\
         cap = {{ file = 'cap.json', url = 'http://{}/CdniCapReport' }}",
        up.peering
    );
    let down = start(down, &config)?;
    let response = call(down.peering, "GET /CdniCapQuery", "")?;
    assert_eq!(response.header("content-type"), Some("application/json"));
    assert_eq!((response.status, response.body), (200, example()));

    let (client, subnet) = (up.client(), "198.18.5.0/24");
    wait_for_target(&client, subnet, DEFAULT)?;
    down.write("cap.json", r#"{ "Coverage": [{ "Country": "FR" }] }"#)?;
    wait_for_target(&client, subnet, NEXT)?;
    down.run(&["drain", "edge"])?;
    wait_for_target(&client, subnet, DEFAULT)?;
    down.write("cap.json", "{")?;
    assert_eq!(call(down.peering, "GET /CdniCapQuery", "")?.status, 503);
    assert!(!down.try_run(&["check"])?.status.success());
    Ok(())
}
