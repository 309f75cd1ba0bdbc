openapi: 3.1.0
info:
  title: shakemesh serve
  version: 0.2.0
  license: {name: MIT, identifier: MIT}
  description: |
    The routes of the live service. operations.md says how to run it, and alerts.md how it judges.

    - Ground motion is in its measure's unit: cm/s for `si`, `pgv` and `sv_PERIOD`; gal for `pga`,
      `sa_PERIOD` and `rms`; cm/s^0.5 for `psi`; s for the durations; cm²/s³ for `power`. The
      intensities, `intensity` (JMA) and `mmi`, have none.
    - Times are ISO 8601, in UTC. Positions are WGS84. A number that is not known is `null`.
    - A later release may add fields, and events to the stream. Ignore those that you do not know.
    - Every `GET` also answers `HEAD`.
servers:
  - url: http://127.0.0.1:8080
security:
  - token: []
  - {}

paths:
  /v1/reports:
    post:
      tags: [reports]
      summary: Send readings
      description: A bad row is rejected alone. Of a message that is refused, nothing is stored.
      requestBody:
        required: true
        description: It may have a `Content-Encoding` of `gzip` or `deflate`, or be a `.gz` file.
        content:
          application/json:
            schema: {type: array, items: {$ref: "#/components/schemas/Report"}}
          application/x-ndjson: {}
          text/csv: {}
      responses:
        "202":
          description: The accepted rows are on disk.
          headers:
            shakemesh-sequence:
              description: A revision with this `sequence`, or a higher one, has seen these reports.
              schema: {type: integer}
            shakemesh-journalled-us:
              description: When they were on disk, in µs since 1970.
              schema: {type: integer}
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Receipt"}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/stream:
    get:
      tags: [alerts]
      summary: Follow revisions and alerts as they happen
      description: |
        Server-sent events. The stream starts with each open event's revision, its alerts and
        withdrawals, the silences that stand, and whatever is provisional or unconfirmed. Then it
        sends `ready`. Alerts, withdrawals, silences, their ends and `ready` carry an id.
        A comment comes after 2 s of silence. A client that falls 20,000 messages behind is dropped.
      parameters:
        - {name: revisions, in: query, schema: {type: boolean, default: true}, description: With false the revisions after `ready` are left out.}
        - {name: Last-Event-ID, in: header, schema: {type: integer}, description: The last id that you had. The stream then starts with every numbered message after it.}
      responses:
        "200":
          description: Each event's `data` is JSON. `x-events` gives its schema, by the event's name.
          content:
            text/event-stream:
              x-events:
                ready: {type: object, description: "All that stood has been sent. It has no fields."}
                revision: {$ref: "#/components/schemas/Revision"}
                alert: {$ref: "#/components/schemas/Alert"}
                withdrawal: {$ref: "#/components/schemas/Withdrawal"}
                silent: {$ref: "#/components/schemas/Silent"}
                silence_ended: {$ref: "#/components/schemas/SilenceEnded"}
                provisional: {$ref: "#/components/schemas/Provisional"}
                unconfirmed: {$ref: "#/components/schemas/Unconfirmed"}
                acknowledged: {$ref: "#/components/schemas/Acknowledged"}
                reloaded: {type: object, description: "The stations, places and thresholds were read again. It has no fields."}
                closed: {$ref: "#/components/schemas/Event"}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/events:
    get:
      tags: [events]
      summary: List the latest events
      parameters:
        - {name: limit, in: query, schema: {type: integer, default: 1000}, description: "The most to list, up to 100,000."}
      responses:
        "200":
          description: The one that changed last comes first.
          content:
            application/json:
              schema: {type: array, items: {$ref: "#/components/schemas/Event"}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/events/{event}:
    parameters: [$ref: "#/components/parameters/event"]
    get:
      tags: [events]
      summary: Get one event
      responses:
        "200": {$ref: "#/components/responses/Event"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/events/{event}/at:
    parameters: [$ref: "#/components/parameters/event"]
    get:
      tags: [events]
      summary: Get the values of the cell at a position
      description: A position outside the mesh gets 400.
      parameters:
        - $ref: "#/components/parameters/lon"
        - $ref: "#/components/parameters/lat"
        - $ref: "#/components/parameters/revision"
      responses:
        "200":
          description: The cell.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Cell"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/events/{event}/map.{ending}:
    parameters: [$ref: "#/components/parameters/event"]
    get:
      tags: [events]
      summary: Download the map
      description: |
        outputs.md describes the formats. `xml` is ShakeMap's grid, `shakemap` its folder as a ZIP
        file, and `html` the report, which is of the peaks under either `--hold`. A map with no
        station gets 404.
      parameters:
        - {name: ending, in: path, required: true, schema: {enum: [png, tif, nc, csv, geojson, xml, shakemap, html]}, description: The format.}
        - {name: measure, in: query, schema: {type: string}, description: The measure that a picture or the report shows.}
        - {name: language, in: query, schema: {enum: [en, ja], default: en}, description: Of a picture or the report.}
        - $ref: "#/components/parameters/revision"
      responses:
        "200":
          description: The file.
          headers:
            shakemesh-revision: {$ref: "#/components/headers/revision"}
          content:
            image/png: {}
            image/tiff: {}
            application/x-netcdf: {}
            text/csv: {}
            application/geo+json: {}
            application/xml: {}
            application/zip: {}
            text/html: {}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/events/{event}/earthquake:
    parameters: [$ref: "#/components/parameters/event"]
    put:
      tags: [events]
      summary: State the event's earthquake
      description: It replaces all that was stated before, and makes a new revision of the map.
      requestBody:
        required: true
        description: The JSON of earthquake.md, or a USGS event; up to 4 MiB.
        content:
          application/json:
            schema:
              allOf: [$ref: "#/components/schemas/Hypocentre"]
              properties:
                rupture: {description: "The fault, as GeoJSON with depths in km."}
      responses:
        "200": {$ref: "#/components/responses/Event"}
        default: {$ref: "#/components/responses/Refusal"}
    delete:
      tags: [events]
      summary: Take the stated earthquake back
      responses:
        "200": {$ref: "#/components/responses/Event"}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/events/{event}/zones:
    parameters: [$ref: "#/components/parameters/event"]
    get:
      tags: [alerts]
      summary: List the zones with their verdicts
      responses:
        "200": {$ref: "#/components/responses/Places"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/events/{event}/facilities:
    parameters: [$ref: "#/components/parameters/event"]
    get:
      tags: [alerts]
      summary: List the facilities with their verdicts
      responses:
        "200": {$ref: "#/components/responses/Places"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/events/{event}/places.csv:
    parameters: [$ref: "#/components/parameters/event"]
    get:
      tags: [alerts]
      summary: Download the zones and facilities with their verdicts
      parameters: [$ref: "#/components/parameters/revision"]
      responses:
        "200":
          description: The fields of `zones` and `facilities` as columns, and `drill`. With no place set up, 404.
          content:
            text/csv: {}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/events/{event}/alerts:
    parameters: [$ref: "#/components/parameters/event"]
    get:
      tags: [alerts]
      summary: List the alerts that have fired
      responses:
        "200":
          description: Each alert, with what has become of it.
          content:
            application/json:
              schema: {type: array, items: {$ref: "#/components/schemas/ListedAlert"}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/alerts/{number}/acknowledge:
    post:
      tags: [alerts]
      summary: Record who saw an alert
      parameters:
        - {name: number, in: path, required: true, schema: {type: integer}, description: The alert's number.}
        - $ref: "#/components/parameters/by"
      responses:
        "200":
          description: The first acknowledgement, which stands.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Acknowledged"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/alerts/acknowledge:
    post:
      tags: [alerts]
      summary: Record who saw several alerts
      description: If one number is no alert's, none is acknowledged, and the answer is 404.
      parameters: [$ref: "#/components/parameters/by"]
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: array, maxItems: 100000, items: {type: integer}, description: The alerts' numbers.}
      responses:
        "200":
          description: All are acknowledged.
          content:
            application/json:
              schema:
                required: [acknowledged]
                properties:
                  acknowledged: {type: integer, description: "How many, with those that were so already."}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/events/{event}/impact:
    parameters: [$ref: "#/components/parameters/event"]
    get:
      tags: [impact]
      summary: Count people and damage
      description: Without `--population` or `--assets` it gets 404; if the map lacks a curve's measure, 400.
      parameters: [$ref: "#/components/parameters/revision"]
      responses:
        "200":
          description: The summary.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Impact"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/events/{event}/impact.{ending}:
    parameters: [$ref: "#/components/parameters/event"]
    get:
      tags: [impact]
      summary: Download the ranked zones
      parameters:
        - $ref: "#/components/parameters/table"
        - $ref: "#/components/parameters/revision"
      responses:
        "200": {$ref: "#/components/responses/Table"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/events/{event}/assets.{ending}:
    parameters: [$ref: "#/components/parameters/event"]
    get:
      tags: [impact]
      summary: Download the ranked assets
      parameters:
        - $ref: "#/components/parameters/table"
        - $ref: "#/components/parameters/revision"
      responses:
        "200": {$ref: "#/components/responses/Table"}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/stations:
    get:
      tags: [stations]
      summary: List every station that is listed or has reported
      responses:
        "200":
          description: The stations, by name.
          content:
            application/json:
              schema: {type: array, items: {$ref: "#/components/schemas/Station"}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/stations/exclude:
    post:
      tags: [stations]
      summary: Take a station out of service, in open and later events
      parameters: [$ref: "#/components/parameters/station"]
      responses:
        "200": {$ref: "#/components/responses/InService"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/stations/restore:
    post:
      tags: [stations]
      summary: Put a station back in service
      parameters: [$ref: "#/components/parameters/station"]
      responses:
        "200": {$ref: "#/components/responses/InService"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/events/{event}/stations:
    parameters: [$ref: "#/components/parameters/event"]
    get:
      tags: [stations]
      summary: List an event's stations, with those that are missing
      responses:
        "200":
          description: The stations.
          content:
            application/json:
              schema: {type: array, items: {$ref: "#/components/schemas/EventStation"}}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/events/{event}/exclude:
    parameters: [$ref: "#/components/parameters/event"]
    post:
      tags: [stations]
      summary: Leave a station out of this event alone
      description: A station that has not reported in it gets 400.
      parameters: [$ref: "#/components/parameters/station"]
      responses:
        "200": {$ref: "#/components/responses/Event"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/events/{event}/restore:
    parameters: [$ref: "#/components/parameters/event"]
    post:
      tags: [stations]
      summary: Take a station back into this event
      parameters: [$ref: "#/components/parameters/station"]
      responses:
        "200": {$ref: "#/components/responses/Event"}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/outbox:
    get:
      tags: [delivery]
      summary: List the messages that wait or are parked
      parameters:
        - {name: limit, in: query, schema: {type: integer, default: 100}, description: "The most of each kind, for each way."}
      responses:
        "200":
          description: The outbox.
          content:
            application/json:
              schema:
                required: [ways, parked, waiting]
                properties:
                  ways: {$ref: "#/components/schemas/Ways"}
                  parked: {type: array, items: {$ref: "#/components/schemas/OutboxEntry"}, description: "Those that were refused for good; each way's most urgent first."}
                  waiting: {type: array, items: {$ref: "#/components/schemas/OutboxEntry"}, description: "Those still to be sent, likewise."}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/outbox/resend:
    post:
      tags: [delivery]
      summary: Queue a way's parked messages again
      description: Superseded ones stay parked. To name one as `entry` gets 409.
      parameters:
        - $ref: "#/components/parameters/way"
        - {name: entry, in: query, schema: {type: integer}, description: Only this one.}
      responses:
        "200":
          description: They wait again.
          content:
            application/json:
              schema:
                required: [queued]
                properties:
                  queued: {type: integer, description: How many messages.}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/outbox/drop:
    post:
      tags: [delivery]
      summary: Drop a way's parked messages
      description: Of a way that is no longer set up, the waiting ones go too.
      parameters:
        - $ref: "#/components/parameters/way"
        - {name: entry, in: query, schema: {type: integer}, description: "Only this one, even if it is waiting."}
      responses:
        "200":
          description: They will not be sent.
          content:
            application/json:
              schema:
                required: [dropped]
                properties:
                  dropped: {type: integer, description: How many messages.}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/outbox/test:
    post:
      tags: [delivery]
      summary: Send every recipient of `--notify` a test message
      parameters:
        - {name: way, in: query, schema: {type: string}, description: Only this recipient.}
      responses:
        "202":
          description: The messages are in the outbox.
          content:
            application/json:
              schema:
                required: [queued_for]
                properties:
                  queued_for: {type: array, items: {type: string}, description: The recipients' names.}
        default: {$ref: "#/components/responses/Refusal"}

  /v1/status:
    get:
      tags: [operations]
      summary: Say what is well, and what is not
      responses:
        "200":
          description: The status, whether or not it is `ok`.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Status"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/reload:
    post:
      tags: [operations]
      summary: Read the stations, places and thresholds again
      description: If a file is bad, the answer is 400 with the cause, and the old settings stay in force.
      responses:
        "200":
          description: The new settings are in force.
          content:
            application/json:
              schema:
                required: [stations, zones, facilities, warnings]
                properties:
                  stations: {type: integer, description: How many listed stations have a position.}
                  zones: {type: integer, description: How many zones there are.}
                  facilities: {type: integer, description: How many facilities there are.}
                  warnings: {type: array, items: {type: string}, description: About the files that were read.}
        default: {$ref: "#/components/responses/Refusal"}
  /healthz:
    get:
      tags: [operations]
      summary: Say that the process answers
      security: []
      responses:
        "200": {description: "`ok`", content: {text/plain: {}}}
  /readyz:
    get:
      tags: [operations]
      summary: Say whether a report can be taken
      security: []
      responses:
        "200": {description: "`ready`", content: {text/plain: {}}}
        "503": {description: "`not ready`. `/v1/status` has the cause.", content: {text/plain: {}}}
  /metrics:
    get:
      tags: [operations]
      summary: Give the metrics, for Prometheus
      responses:
        "200": {description: Each has its own help text., content: {text/plain: {}}}
        default: {$ref: "#/components/responses/Refusal"}

  /:
    get:
      tags: [dashboard]
      summary: The dashboard. Its files, under `/static/`, need no token either
      security: []
      responses:
        "200": {description: The page., content: {text/html: {}}}
  /v1/page/backdrop:
    get:
      tags: [dashboard]
      summary: Get what changes only in a reload
      responses:
        "200":
          description: Shores, towns and places.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/PageBackdrop"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/page/overview:
    get:
      tags: [dashboard]
      summary: Get the events, their latest verdicts and the status
      responses:
        "200":
          description: The overview.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/PageOverview"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/page/network:
    get:
      tags: [dashboard]
      summary: List the stations' health
      responses:
        "200":
          description: Every station that is listed or has reported, by name.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/PageNetwork"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/page/alerts:
    get:
      tags: [dashboard]
      summary: List an event's alerts that have changed
      parameters:
        - $ref: "#/components/parameters/page_event"
        - {name: cursor, in: query, schema: {type: string}, description: That of the last answer. Without it all are listed.}
      responses:
        "200":
          description: With those of the events that were joined to it. An unknown event has none.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/PageAlerts"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/page/view:
    get:
      tags: [dashboard]
      summary: Get one revision's picture, stations and places
      parameters:
        - $ref: "#/components/parameters/page_event"
        - $ref: "#/components/parameters/page_measure"
        - $ref: "#/components/parameters/revision"
      responses:
        "200":
          description: The view.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/PageView"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/page/detail:
    get:
      tags: [dashboard]
      summary: Get the picture of a part of the map
      parameters:
        - $ref: "#/components/parameters/page_event"
        - {name: west, in: query, required: true, schema: {type: number}, description: "The box's edge, in degrees east."}
        - {name: south, in: query, required: true, schema: {type: number}, description: "The box's edge, in degrees north."}
        - {name: east, in: query, required: true, schema: {type: number}, description: "The box's edge, in degrees east."}
        - {name: north, in: query, required: true, schema: {type: number}, description: "The box's edge, in degrees north."}
        - $ref: "#/components/parameters/page_measure"
        - $ref: "#/components/parameters/revision"
      responses:
        "200":
          description: The picture.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/PageDetail"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/page/cell:
    get:
      tags: [dashboard]
      summary: Get the cell at a position
      description: A position outside the mesh gets 400.
      parameters:
        - $ref: "#/components/parameters/page_event"
        - $ref: "#/components/parameters/lon"
        - $ref: "#/components/parameters/lat"
        - $ref: "#/components/parameters/page_measure"
        - $ref: "#/components/parameters/revision"
      responses:
        "200":
          description: The cell.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/PageCell"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/page/station:
    get:
      tags: [dashboard]
      summary: Get a station's latest reports
      parameters:
        - {name: name, in: query, required: true, schema: {type: string}, description: The station's id.}
        - {name: event, in: query, schema: {type: string}, description: "Only its reports in this event. By default, those in any."}
        - $ref: "#/components/parameters/page_measure"
        - $ref: "#/components/parameters/revision"
      responses:
        "200":
          description: Its lists are empty if it has no recent report.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/PageStation"}
        default: {$ref: "#/components/responses/Refusal"}
  /v1/page/impact:
    get:
      tags: [dashboard]
      summary: Count people and damage, for a recent revision
      parameters:
        - $ref: "#/components/parameters/page_event"
        - $ref: "#/components/parameters/revision"
      responses:
        "200":
          description: "As `/v1/events/{event}/impact`, but it may be of an older revision than the latest."
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Impact"}
        default: {$ref: "#/components/responses/Refusal"}

tags:
  - name: dashboard
    description: |
      The routes under `/v1/page/` serve the bundled page, and are no contract: they and their fields
      may change in any release. All open pages share their answers, which may be some seconds old.

components:
  securitySchemes:
    token:
      type: http
      scheme: bearer
      description: Needed if the service has a token, from `SHAKEMESH_TOKEN` or `--token-file`.

  parameters:
    event: {name: event, in: path, required: true, schema: {type: string}, description: The event's id. It may hold slashes.}
    revision: {name: revision, in: query, schema: {type: integer}, description: "An earlier revision, which is rebuilt from the journal. By default, the latest."}
    lon: {name: lon, in: query, required: true, schema: {type: number}, description: Degrees east.}
    lat: {name: lat, in: query, required: true, schema: {type: number}, description: Degrees north.}
    station: {name: station, in: query, required: true, schema: {type: string}, description: The station's id.}
    by: {name: by, in: query, required: true, schema: {type: string, maxLength: 128}, description: The person's name.}
    way: {name: way, in: query, required: true, schema: {type: string}, description: "`webhook`, `mqtt`, or a recipient's name."}
    page_event: {name: event, in: query, required: true, schema: {type: string}, description: The event's id.}
    page_measure: {name: measure, in: query, schema: {type: string}, description: "The one to show. By default, or if the map lacks it, the one that alerts go by."}
    table: {name: ending, in: path, required: true, schema: {enum: [csv, geojson]}, description: The format.}

  headers:
    revision: {description: The revision that the file is of., schema: {type: integer}}

  responses:
    Refusal:
      description: |
        | Status | Means |
        |---|---|
        | 400 | bad input, such as a body that cannot be read, or an unknown station or revision |
        | 401 | the token is missing or wrong |
        | 403 | a page of another origin sent it; or there is no token, and `Host` is not loopback |
        | 404, 405 | there is no such event, alert, way, format, route or method |
        | 409 | the revision was made under other settings, which are given; the entry is superseded |
        | 410 | the revision's routine readings have been deleted |
        | 413 | the message is over a limit by itself, and would fail again |
        | 415 | its `Content-Encoding` is unknown |
        | 422 | a parameter is missing, or of the wrong type |
        | 429 | there is no room now: send it again, after `Retry-After` |
        | 501 | the format needs an extra that is not installed |
        | 503 | the service is starting or stopping; the impact could not be worked out |
        | 507 | the journal cannot be written, as on a full disk: send it again |
      content:
        application/json:
          schema:
            oneOf:
              - required: [error]
                properties:
                  error: {type: string, description: "The cause, in a sentence."}
              - required: [detail]
                properties:
                  detail:
                    description: In place of `error`. For an unknown route or method it is a text, and with 422 a list of faults.
                    type: [string, array]
                    items:
                      properties:
                        type: {type: string, description: "The kind of fault, such as `missing`."}
                        loc: {type: array, items: {type: string}, description: "Where the parameter is, and its name."}
                        msg: {type: string, description: "The fault, in a sentence."}
                        input: {type: [string, "null"], description: What was given.}
    Event:
      description: The event as it now stands.
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Event"}
    Places:
      description: The most severe first.
      content:
        application/json:
          schema: {type: array, items: {$ref: "#/components/schemas/JudgedPlace"}}
    InService:
      description: The station as it now stands.
      content:
        application/json:
          schema:
            required: [station, in_service]
            properties:
              station: {type: string, description: Its id.}
              in_service: {type: boolean, description: It stays false while `--exclude` names the station.}
    Table:
      description: Every row, with the fields of `ImpactZone` or `Asset`, and the curves that were used.
      headers:
        shakemesh-revision: {$ref: "#/components/headers/revision"}
      content:
        text/csv: {}
        application/geo+json: {}

  schemas:
    Readings:
      patternProperties:
        "^(si|pgv|sv_[0-9.]+(_h[0-9.]+)?)$": {type: [number, "null"], description: "In cm/s. `sv_1.0` is at 1 s and 20 % damping, and `sv_1.0_h5` at 5 %."}
        "^(pga|rms|sa_[0-9.]+(_h[0-9.]+)?)$": {type: [number, "null"], description: "In gal. `sa_1.0` is at 1 s and 5 % damping."}
        "^(intensity|mmi)$": {type: [number, "null"], description: "JMA instrumental intensity, or Modified Mercalli; no unit."}
        "^psi$": {type: [number, "null"], description: "Velocity PSI, in cm/s^0.5."}
        "^duration_[pb]$": {type: [number, "null"], description: "A duration, in s."}
        "^power$": {type: [number, "null"], description: "Total power, in cm²/s³."}

    Report:
      description: A row of the observation table. inputs.md has its other columns, names and units.
      allOf: [$ref: "#/components/schemas/Readings"]
      required: [station]
      properties:
        station: {type: string, maxLength: 128, description: Its id.}
        lon: {type: number, description: Degrees east. Not needed for a station of `--stations`.}
        lat: {type: number, description: "Degrees north, likewise."}
        vs30: {type: number, description: "In m/s."}
        event: {type: string, maxLength: 128, description: "Without one, reports are grouped into events by their times."}
        time: {type: string, description: "When it was read. By default, when it arrived."}
        correction: {type: boolean, description: "Under `--hold peak`, its values replace the station's peaks."}
        drill: {type: boolean, description: It belongs to a drill.}

    Receipt:
      required: [accepted, rejected]
      properties:
        accepted: {type: integer, description: How many rows were taken.}
        rejected:
          type: array
          description: The others.
          items:
            required: [row, reason]
            properties:
              row: {type: integer, description: Counted from 1. In CSV the header is row 1.}
              reason: {type: string, description: What is wrong with it.}

    Hypocentre:
      description: What is not known is left out.
      properties:
        lon: {type: number, description: Degrees east.}
        lat: {type: number, description: Degrees north.}
        depth_km: {type: number, description: In km.}
        magnitude: {type: number, description: Taken as moment magnitude.}
        rake: {type: number, description: In degrees.}
        kind: {enum: [crustal, interplate, intraslab], description: It chooses the attenuation.}
        time: {type: string, format: date-time, description: Of the origin.}

    Event:
      required: [id, revision, stations, open, alerts, latency_ms, saved_revision, merged_into, error, excluded, warnings, drill, earthquake, updated]
      properties:
        id: {type: string, description: "The reports' `event`, or a name made from the time, such as `20240401T192410Z`."}
        revision: {type: integer, description: "The latest, counted from 1. One is made whenever the map, a verdict or who is overdue changes."}
        stations: {type: integer, description: How many are in the map.}
        open: {type: boolean, description: False once nothing has come for `--quiet`. A late report opens it again.}
        alerts: {type: integer, description: "How many have fired, with those that were withdrawn."}
        latency_ms: {type: number, description: "From the arrival of the revision's oldest new report until it was computed, in ms."}
        saved_revision: {type: integer, description: The one that is saved in the store's `maps/`; 0 for none.}
        merged_into: {type: string, description: The event that this one was joined to; else empty.}
        error: {type: string, description: Why its latest reports could not be mapped; else empty.}
        excluded: {type: array, items: {type: string}, description: "The stations that are left out of it, or are out of service."}
        warnings: {type: array, items: {type: string}, description: "About its readings, in sentences."}
        drill: {type: boolean, description: Whether it is a drill.}
        earthquake:
          description: As it was stated with `PUT`; else null.
          oneOf:
            - type: "null"
            - type: object
              allOf: [$ref: "#/components/schemas/Hypocentre"]
              properties:
                rupture: {type: boolean, description: Whether a fault was stated.}
        updated: {type: string, format: date-time, description: When the latest revision was made.}

    Revision:
      description: One that opens the stream has only `event` of these. One that tells of an `error` has none.
      allOf: [$ref: "#/components/schemas/Event"]
      properties:
        event: {type: string, description: The same as `id`.}
        map_changed: {type: boolean, description: "False if only verdicts changed, or who is overdue."}
        sequence: {type: integer, description: The number of the last report that it has seen. See `shakemesh-sequence`.}
        started_us: {type: integer, description: "When work on it began, in µs since 1970."}
        computed_us: {type: integer, description: "When it was computed, in µs since 1970."}
        published_us: {type: integer, description: "When it was journalled, in µs since 1970."}

    Cell:
      description: With each measure of the map, which is null where the cell has no value.
      allOf: [$ref: "#/components/schemas/Readings"]
      required: [nearest_km, estimated, revision]
      properties:
        intensity_class: {type: [string, "null"], description: "The JMA class, such as `5-`, if the map has `intensity`."}
        nearest_km: {type: [number, "null"], description: "To the nearest station, in km."}
        estimated: {type: array, items: {type: string}, description: The measures that are estimated from others at every station.}
        revision: {type: integer, description: The one that the values are of.}

    Place:
      description: A zone or a facility, in the map of peaks.
      required: [kind, name, verdict, measure, threshold, max, estimated]
      properties:
        kind: {enum: [zone, facility], description: From `--zones` or from `--at`.}
        name: {type: string, description: Unique within its kind.}
        verdict:
          enum: [exceeded, provisional, silent, waiting, no data, below where mapped, below, no threshold, withdrawn]
          description: alerts.md explains them. Only `below` is an all-clear, and only a withdrawal has `withdrawn`.
        measure: {type: string, description: "That of its threshold, such as `si` or `sa_1.0`."}
        threshold: {type: [number, "null"], description: In the measure's unit.}
        max: {type: [number, "null"], description: "A zone's highest cell, or the value at a facility, in the measure's unit."}
        estimated: {type: boolean, description: "The measure is estimated from others: at every station, or in an alert, for half of its stations' weight."}
        mean: {type: [number, "null"], description: "A zone's mean by area, in the measure's unit."}
        mapped_km2: {type: number, description: "A zone's area that has values, in km²."}
        above_threshold_km2: {type: [number, "null"], description: "A zone's area at or above its threshold, in km²."}
        station: {type: string, description: The highest station inside a zone; empty if it has none.}
        station_max: {type: [number, "null"], description: "That station's reading, in the measure's unit."}
        lon: {type: [number, "null"], description: "Of a facility, or of the point that made an alert fire, in degrees east."}
        lat: {type: [number, "null"], description: "The same, in degrees north."}

    JudgedPlace:
      allOf: [$ref: "#/components/schemas/Place"]
      required: [silent, alert]
      properties:
        silent: {type: array, items: {type: string}, description: Its own stations that are missing.}
        alert: {type: [integer, "null"], description: The number of its latest alert that stands.}

    Message:
      description: What the stream, the webhook and MQTT all carry. Those that release 0.1 journalled have fewer fields.
      allOf: [$ref: "#/components/schemas/Place"]
      required: [type, number, id, event, revision, time, drill, value]
      properties:
        number: {type: integer, description: It counts one store's messages from 1.}
        id: {type: string, description: "Recognise a repeat by this. It is the same after a restart, and on a standby."}
        event: {type: string, description: The event's id.}
        revision: {type: integer, description: The one that made it.}
        time: {type: string, format: date-time, description: When it was made.}
        drill: {type: boolean, description: Whether its event is a drill.}
        value: {type: [number, "null"], description: "The higher of `max` and `station_max`, in the measure's unit. In an alert for a later shock, that shock's own value."}

    Alert:
      description: A place has reached its threshold.
      allOf: [$ref: "#/components/schemas/Message"]
      required: [basis, stations, distance_km, lon, lat, shaking_time]
      properties:
        type: {const: alert, description: The kind of message.}
        basis: {enum: [station, stations around, reports settled], description: What supports it; see alerts.md.}
        stations:
          type: array
          description: Those that it rests on, the nearest first.
          items:
            required: [station, value, distance_km]
            properties:
              station: {type: string, description: Its id.}
              value: {type: [number, "null"], description: "Its reading, in the measure's unit."}
              distance_km: {type: number, description: "From `lon` and `lat`, in km."}
              estimated: {const: true, description: Only if its value is estimated from another measure.}
        distance_km: {type: number, description: "To the first of those, in km."}
        shaking_time: {type: [string, "null"], format: date-time, description: When a reading of those stations last doubled.}
        probability: {type: [number, "null"], description: "With `--uncertainty`: the chance, from 0 to 1, that the true value at that point exceeds the threshold. That for the whole of a zone is higher."}
        follows: {type: integer, description: "The number of this place's last alert in the event, if it had one."}
        suspect: {const: true, description: Only if it rests on a station that its neighbours contradict.}

    ListedAlert:
      allOf: [$ref: "#/components/schemas/Alert"]
      properties:
        acknowledged:
          description: Once it is.
          allOf: [$ref: "#/components/schemas/Acknowledgement"]
        withdrawn:
          description: Once it is.
          required: [number, time, value]
          properties:
            number: {type: integer, description: The withdrawal's.}
            time: {type: string, format: date-time, description: When that was made.}
            value: {type: [number, "null"], description: "The place's value then, in the measure's unit."}

    Withdrawal:
      description: An alert no longer stands.
      allOf: [$ref: "#/components/schemas/Message"]
      required: [withdraws, withdraws_id]
      properties:
        type: {const: withdrawal, description: The kind of message.}
        withdraws: {type: integer, description: The alert's `number`.}
        withdraws_id: {type: [string, "null"], description: The alert's `id`.}

    Silent:
      description: A place has no all-clear.
      allOf: [$ref: "#/components/schemas/Message"]
      required: [reason, silent]
      properties:
        type: {const: silent, description: The kind of message.}
        reason: {type: string, description: "Why not, in a sentence."}
        silent: {type: array, items: {type: string}, description: Its own stations that are missing.}

    SilenceEnded:
      description: Such a place has been decided. Read its `verdict`, which may be `exceeded`.
      allOf: [$ref: "#/components/schemas/Message"]
      required: [ends, ends_id]
      properties:
        type: {const: silence_ended, description: The kind of message.}
        ends: {type: integer, description: The silent message's `number`.}
        ends_id: {type: string, description: The silent message's `id`.}

    Provisional:
      description: It replaces the event's last such list.
      required: [event, revision, drill, places]
      properties:
        event: {type: string, description: The event's id.}
        revision: {type: integer, description: The one that the list is of.}
        drill: {type: boolean, description: Whether the event is a drill.}
        places:
          type: array
          description: Those that are above their thresholds on the map, but cannot be acted on yet.
          items:
            required: [kind, name, measure, threshold, value]
            properties:
              kind: {enum: [zone, facility], description: From `--zones` or from `--at`.}
              name: {type: string, description: The place's.}
              measure: {type: string, description: That of its threshold.}
              threshold: {type: number, description: In the measure's unit.}
              value: {type: number, description: "Its highest, in the measure's unit."}

    Unconfirmed:
      description: A reading above the lowest threshold that belongs to no event. It makes no alert.
      required: [station, lon, lat, measure, value, threshold, time, received]
      properties:
        station: {type: string, description: Its id.}
        lon: {type: number, description: Degrees east.}
        lat: {type: number, description: Degrees north.}
        measure: {type: string, description: That of the threshold.}
        value: {type: number, description: In the measure's unit.}
        threshold: {type: number, description: "The one that it reached, in the measure's unit."}
        time: {type: string, format: date-time, description: The report's own.}
        received: {type: string, format: date-time, description: When it arrived.}

    Acknowledgement:
      required: [by, time]
      properties:
        by: {type: string, description: Who saw the alert.}
        time: {type: string, format: date-time, description: When they said so.}

    Acknowledged:
      allOf: [$ref: "#/components/schemas/Acknowledgement"]
      required: [number, event]
      properties:
        number: {type: integer, description: The alert's.}
        event: {type: string, description: The id of its event.}

    Station:
      required: [station, in_service, last_contact, silent_s, clock_ahead_s, faults]
      properties:
        station: {type: string, description: Its id.}
        in_service: {type: boolean, description: "False if an operator, or `--exclude`, has taken it out."}
        last_contact: {type: [string, "null"], format: date-time, description: When it was last heard. Drills do not count.}
        silent_s: {type: [integer, "null"], description: "The time since then, in s."}
        clock_ahead_s: {type: [number, "null"], description: "If its clock is wrong, how far ahead it is, in s. A slow one's is negative."}
        faults: {type: array, items: {type: string}, description: "Those of its waveforms in the last hour, as named in waveforms.md."}

    EventStation:
      description: With its reading of each measure of the map, apart from the spectra.
      allOf: [$ref: "#/components/schemas/Readings"]
      required: [station, status, reason, lon, lat, si, lower_bound, last_contact, clock_ahead_s]
      properties:
        station: {type: string, description: Its id.}
        status:
          enum: [used, suspect, dropped, excluded, set aside, awaited, silent]
          description: The first two are in the map. A missing station is `awaited` until it is overdue, and then `silent`.
        reason: {type: string, description: "For that status, and any wrong clock; else empty."}
        lon: {type: [number, "null"], description: Degrees east.}
        lat: {type: [number, "null"], description: Degrees north.}
        lower_bound: {type: boolean, description: "It is in the map, but missed the strongest shaking."}
        last_contact: {type: [string, "null"], format: date-time, description: "When it was last heard, in any event."}
        clock_ahead_s: {type: [number, "null"], description: "If its clock was wrong in this event, how far ahead, in s."}

    Status:
      required: [ok, ready, problems, time, last_report, inputs, store, outbox, webhook, stations, unconfirmed]
      properties:
        ok: {type: boolean, description: There is no problem.}
        ready: {type: boolean, description: "A report can be taken, as `/readyz` says."}
        problems: {type: array, items: {type: string}, description: "All that is wrong, in sentences."}
        time: {type: string, format: date-time, description: By the service's clock.}
        last_report: {type: [string, "null"], format: date-time, description: When any station was last heard.}
        inputs:
          description: "Those that are set up, by name: `http`, `mqtt`, `folder` and `seedlink`."
          additionalProperties: {$ref: "#/components/schemas/Input"}
        store:
          description: The journal, and the work that waits in it.
          required: [ok, problem, free_mib, queued_reports, map_lag_s, parked_messages]
          properties:
            ok: {type: boolean, description: It can be written.}
            problem: {type: string, description: Why it cannot; else empty.}
            free_mib: {type: integer, description: "On its disk, in MiB. Under 200 is a problem."}
            queued_reports: {type: integer, description: How many are on disk but not yet in a map.}
            map_lag_s: {type: number, description: "How long the oldest of those has waited, in s. From 2 it is a problem."}
            parked_messages: {type: integer, description: How many incoming MQTT messages wait for room under a limit.}
        outbox: {$ref: "#/components/schemas/Ways"}
        webhook:
          type: [object, "null"]
          description: A part of `outbox.webhook`; null without `--webhook`.
          properties:
            ok: {type: boolean, description: It has no problem.}
            waiting: {type: integer, description: How many messages are not yet delivered.}
        stations:
          description: The network's health. None of this counts as a problem, but for wrong clocks.
          required: [known, silent_count, silent, out_of_service, clocks_ahead_s]
          properties:
            known: {type: integer, description: How many are listed or have reported.}
            silent_count: {type: integer, description: "How many in service have not been heard for a day, or if they send waveforms, for two minutes."}
            silent: {type: array, items: {type: string}, description: The first 200 of those.}
            out_of_service: {type: array, items: {type: string}, description: Their ids.}
            clocks_ahead_s:
              description: The first 200 wrong clocks, by station.
              additionalProperties: {type: number, description: "How far ahead, in s."}
        unconfirmed: {type: array, items: {$ref: "#/components/schemas/Unconfirmed"}, description: "Each station's latest, of the last hour."}

    Input:
      description: One way in.
      required: [ok, problem, warning, late, last_report]
      properties:
        ok: {type: boolean, description: It can take reports.}
        problem: {type: string, description: Why it cannot; else empty.}
        warning: {type: string, description: "What else is wrong, or went wrong earlier in this run; else empty."}
        late: {type: boolean, description: "It works, but what it brings is old."}
        last_report: {type: [string, "null"], format: date-time, description: "When it last brought one, in this run."}
        client_id: {type: string, description: "MQTT: the service's name on the broker."}
        protocol: {enum: ["5", "3.1.1"], description: "MQTT: the version in use, once connected."}
        servers:
          description: "SeedLink: each server, by address."
          additionalProperties: {type: string, description: "`connected`, or its problem."}
        records: {type: integer, description: "SeedLink: how many miniSEED records have come."}
        stations_heard: {type: integer, description: "SeedLink: how many stations sent samples in the last two minutes."}
        faults:
          description: "SeedLink: the faults of this run, by name."
          additionalProperties: {type: integer, description: How many.}

    Ways:
      description: "Each way of delivery, by name: `webhook`, `mqtt`, and the recipients."
      additionalProperties:
        description: One way.
        required: [ok, problems, late, set_up, takes_tests, waiting, oldest_s, parked]
        properties:
          ok: {type: boolean, description: It has no problem.}
          problems: {type: array, items: {type: string}, description: "In sentences, which delivery.md explains."}
          late: {type: boolean, description: "It is behind, and nothing worse."}
          set_up: {type: boolean, description: False for one that was removed but still has messages.}
          takes_tests: {type: boolean, description: "It is a recipient, to which `/v1/outbox/test` can send."}
          waiting: {type: integer, description: How many messages are not yet delivered.}
          oldest_s: {type: number, description: "How long the oldest has waited, in s."}
          parked: {type: integer, description: How many were refused for good.}

    OutboxEntry:
      required: [way, entry, age_s, reason, superseded, message]
      properties:
        way: {type: string, description: Its way's name.}
        entry: {type: integer, description: "Its number in the outbox, for `resend` and `drop`."}
        age_s: {type: number, description: "How long it has waited, in s."}
        reason: {type: string, description: Why it is parked; else empty.}
        superseded: {type: boolean, description: "A later message about its place has been delivered, so it can only be dropped."}
        message:
          description: What is to be sent.
          oneOf:
            - $ref: "#/components/schemas/Alert"
            - $ref: "#/components/schemas/Withdrawal"
            - $ref: "#/components/schemas/Silent"
            - $ref: "#/components/schemas/SilenceEnded"
            - required: [type, event]
              properties:
                type: {const: bulletin, description: A message for people.}
                event: {type: string, description: The event's id; empty in a test message.}
              additionalProperties: {description: What its words are made from. These fields may change.}

    Impact:
      description: |
        `shakemesh impact --json` gives the same, apart from the first three fields. Each field is
        there only if its kind of input was given. With `--uncertainty`, damage is an expectation,
        and the fields that end in `_low` and `_high` give its range from 5 to 95 %.
      required: [event, drill, revision, impact_warnings, impact_inputs]
      properties:
        event: {type: string, description: The event's id.}
        drill: {type: boolean, description: Whether it is a drill.}
        revision: {type: integer, description: The one that was assessed.}
        population: {type: number, description: All the people.}
        exposure:
          description: By class, such as `5-` or `VI`; and `outside` the map, and on cells with `no_value`.
          additionalProperties: {type: number, description: People.}
        exposure_scale: {enum: [jma, mmi], description: Of those classes.}
        exposure_estimated_from: {type: [string, "null"], description: "The measure that the intensity is estimated from, if it is."}
        pipe_km: {$ref: "#/components/schemas/Coverage", description: "The length of pipe, in km."}
        facilities: {$ref: "#/components/schemas/Coverage", description: The number of facilities or buildings.}
        damage: {$ref: "#/components/schemas/ByState", description: "Those in exactly each state, with `none`."}
        range: {type: string, description: A sentence on what `_low` and `_high` mean.}
        curves:
          type: array
          description: Those that were used.
          items:
            required: [kind, name, source, measure, estimated_from, factors]
            properties:
              kind: {enum: [pipe, facility], description: What it acts on.}
              name: {type: string, description: The curve's.}
              source: {type: string, description: Where it was published.}
              measure: {type: string, description: The one that it takes.}
              estimated_from: {type: [string, "null"], description: "The measure that that is estimated from, if it is."}
              factors: {type: [string, "null"], description: The name of the pipes' table of factors.}
        worst_assets: {type: array, items: {$ref: "#/components/schemas/Asset"}, description: "The first 20 pipes, and then the first 20 facilities."}
        impact_zones: {type: array, items: {$ref: "#/components/schemas/ImpactZone"}, description: "Every zone, the worst first."}
        asset_columns:
          description: By the name of each file of assets.
          additionalProperties:
            description: By each column that was read.
            additionalProperties: {type: string, description: The header that it was read from.}
        impact_warnings: {type: array, items: {type: string}, description: "About the curves, in sentences."}
        impact_inputs:
          type: array
          description: The files that were used.
          items:
            required: [name, sha256, covers]
            properties:
              name: {type: string, description: The file's.}
              sha256: {type: string, description: "Of its content, in hexadecimal."}
              covers: {enum: [all, ends, files], description: "What was hashed: the whole file, the size and ends of a large raster, or the digests of a folder's files."}
      patternProperties:
        "^repairs(_low|_high)?$": {type: [number, "null"], description: The number of repairs on the mapped pipes; null if none is mapped.}
        "^damage_or_worse(_low|_high)?$": {$ref: "#/components/schemas/ByState", description: Those in each state or a worse one.}

    Coverage:
      required: [mapped, outside, no_value]
      properties:
        mapped: {type: number, description: On cells that have a value.}
        outside: {type: number, description: Outside the map.}
        no_value: {type: number, description: On cells that have none.}

    ByState:
      additionalProperties: {type: [number, "null"], description: The expected number of facilities.}

    ImpactZone:
      required: [rank, zone]
      properties:
        rank: {type: [integer, "null"], description: "From 1; null for the last row, `(no zone)`."}
        zone: {type: string, description: Its name.}
        damage_index: {type: [number, "null"], description: The sum of its facilities' indices.}
      patternProperties:
        "^repairs(_low|_high)?$": {type: [number, "null"], description: The number of repairs.}
        "^pipe_km_(mapped|outside|no_value)$": {type: number, description: "The length of pipe, in km."}
        "^facilities_(mapped|outside|no_value)$": {type: number, description: The number of facilities.}
        "^count_": {type: [number, "null"], description: "The expected number of facilities in a state: `count_moderate`, `count_moderate_or_worse`, and that with `_low` and `_high`."}
        "^people(_.+)?$": {type: number, description: "The number of people: in all, and in each class, as `people_5-`."}

    Asset:
      description: A field that does not apply is left out.
      required: [rank, kind, id, lon, lat, status, measure, shaking]
      properties:
        rank: {type: integer, description: "From 1, within its kind."}
        kind: {enum: [pipe, facility], description: What it is.}
        id: {type: string, description: "From its file, or else its row's number."}
        name: {type: string, description: From its file.}
        type: {type: string, description: Its type or taxonomy.}
        material: {type: string, description: A pipe's.}
        zone: {type: string, description: The one that holds most of it.}
        lon: {type: number, description: "Of a point on it, in degrees east."}
        lat: {type: number, description: "The same, in degrees north."}
        status: {enum: [mapped, partly mapped, outside the map, no value], description: How much of it the map reaches.}
        measure: {type: string, description: Its curve's.}
        shaking: {type: number, description: "The highest on it, in the measure's unit."}
        repairs_per_km: {type: number, description: "A pipe's repairs for each mapped km."}
        length_km: {type: number, description: "A pipe's, in km."}
        unmapped_km: {type: number, description: "The part of that which has no value, in km."}
        diameter_mm: {type: number, description: "A pipe's, in mm."}
        factor: {type: number, description: What its repair rate was multiplied by.}
        number: {type: number, description: How many buildings the row stands for.}
        damage_index: {type: number, description: "The expected state, from 0 for none to 1 for the worst."}
        curve: {type: string, description: Its curve's name.}
        source: {type: string, description: Where that was published.}
        factors: {type: string, description: The name of the table of factors.}
        estimated_from: {type: string, description: "The measure that `shaking` is estimated from, if it is."}
      patternProperties:
        "^repairs(_low|_high)?$": {type: number, description: A pipe's number of repairs.}
        "^p_": {type: number, description: "The probability of a state, from 0 to 1: `p_moderate`, `p_moderate_or_worse`, and that with `_low` and `_high`."}

    # The rest are the dashboard's own, and are no contract.

    PageBackdrop:
      required: [bbox, around, mesh, cell_m, shores, towns, credit, place_list, places, measures, tiles, impact]
      properties:
        bbox: {$ref: "#/components/schemas/PageBox", description: "The mesh's, cut at 85° of latitude."}
        around: {$ref: "#/components/schemas/PageBox", description: What the shores and the towns cover.}
        mesh: {type: string, description: "The mesh, in words."}
        cell_m: {type: number, description: "The side of a square with a cell's mean area, in m."}
        shores:
          type: array
          description: To be painted in this order.
          items:
            required: [land, geometry]
            properties:
              land: {type: boolean, description: "Land is inside it, and not a lake."}
              geometry: {description: GeoJSON.}
        towns:
          type: array
          description: Up to 1,500; those within `bbox` first, and then the largest. It is empty without the `towns` extra.
          items:
            required: [name, japanese_name, lon, lat, population]
            properties:
              name: {type: string, description: In Latin letters.}
              japanese_name: {type: string, description: "The same as `name`, if it has none."}
              lon: {type: number, description: Degrees east.}
              lat: {type: number, description: Degrees north.}
              population: {type: integer, description: People.}
        credit: {type: string, description: For the shores and the towns.}
        place_list: {type: integer, description: The number of this list of places. A reload that changes them gives another.}
        places: {type: array, items: {$ref: "#/components/schemas/PagePlace"}, description: "The zones, and then the facilities."}
        measures:
          description: "Every kind of measure, by name, such as `si` or `sv`."
          additionalProperties:
            description: How its values are written.
            required: [unit]
            properties:
              unit: {type: string, description: Empty for an intensity.}
              classes:
                description: Only of an intensity.
                required: [names, starts, rounding]
                properties:
                  names: {type: array, items: {type: string}, description: The lowest first.}
                  starts: {type: array, items: {type: number}, description: Of each class but the lowest.}
                  rounding: {type: number, description: A value this far under a start is in that class.}
        tiles:
          type: [object, "null"]
          description: Null without `--tiles`.
          required: [url, credit]
          properties:
            url: {type: string, description: From `--tiles`.}
            credit: {type: string, description: From `--credit`.}
        impact:
          type: [object, "null"]
          description: Null without `--population` or `--assets`.
          required: [assets, zones]
          properties:
            assets: {type: boolean, description: There are assets to rank.}
            zones: {type: boolean, description: There are zones to rank.}

    PageBox:
      description: West, south, east and north, in degrees.
      type: array
      items: {type: number}
      minItems: 4
      maxItems: 4

    PagePosition:
      description: Degrees east, and degrees north.
      type: array
      items: {type: number}
      minItems: 2
      maxItems: 2

    PagePlace:
      required: [kind, name, measure, threshold, lon, lat]
      properties:
        kind: {enum: [zone, facility], description: From `--zones` or from `--at`.}
        name: {type: string, description: Unique within its kind.}
        measure: {type: string, description: That of its threshold.}
        threshold: {type: [number, "null"], description: In the measure's unit.}
        lon: {type: [number, "null"], description: "Of a facility, or of a point inside a zone, in degrees east."}
        lat: {type: [number, "null"], description: "The same, in degrees north."}
        geometry: {description: "A zone's outline, simplified, as GeoJSON."}
        zone: {type: [integer, "null"], description: "A facility's: the index in this list of the first zone that holds it, if one does."}

    PageCodes:
      description: A digit for each place, in their order. It is the index of its verdict among those of `Place`, so 0 is `exceeded`.
      type: string
      pattern: "^[0-7]*$"

    PageOverview:
      required: [events, pending, alerts_version, verdicts, place_list, status]
      properties:
        events: {type: array, items: {$ref: "#/components/schemas/PageEvent"}, description: "The latest 50, and then older ones that have pending alerts."}
        pending:
          description: The alerts that are neither acknowledged nor withdrawn, by the id of each event that has any.
          additionalProperties:
            description: Those of one event.
            required: [count, latest]
            properties:
              count: {type: integer, description: How many.}
              latest: {type: integer, description: The highest of their numbers.}
        alerts_version: {type: string, description: "When it differs, `/v1/page/alerts` may have news."}
        verdicts:
          description: By the id of each event that is in memory.
          additionalProperties:
            description: Its latest.
            required: [revision, codes]
            properties:
              revision: {type: integer, description: The one that they are of.}
              codes: {$ref: "#/components/schemas/PageCodes"}
        place_list: {type: integer, description: The backdrop's that `codes` go by.}
        status: {$ref: "#/components/schemas/Status", description: As `/v1/status` gives it.}

    PageEvent:
      allOf: [$ref: "#/components/schemas/Event"]
      required: [is_routine, began, shocks]
      properties:
        is_routine: {type: boolean, description: Nothing in it passed the trigger.}
        began: {type: string, format: date-time, description: "When its first shock began; if it has none, when it was updated."}
        shocks:
          type: array
          description: The earliest first. It is empty until the event has been in memory in this run.
          items:
            required: [time, measure, is_estimate, value]
            properties:
              time: {type: string, format: date-time, description: When the first station felt it.}
              measure: {type: string, description: "The first that a place is judged by, or else `si`."}
              is_estimate: {type: boolean, description: The measure is estimated from others.}
              value: {type: [number, "null"], description: "Its highest reading, in the measure's unit."}

    PageNetwork:
      type: array
      items:
        type: array
        minItems: 5
        maxItems: 5
        prefixItems:
          - {type: string, description: The station's id.}
          - {type: [number, "null"], description: Degrees east.}
          - {type: [number, "null"], description: Degrees north.}
          - {enum: [working, wrong clock, silent, never heard, out of service], description: Its health.}
          - {type: [integer, "null"], description: "When it was last heard, in s since 1970."}

    PageAlerts:
      required: [alerts, is_whole, cursor]
      properties:
        alerts: {type: array, items: {$ref: "#/components/schemas/PageAlert"}, description: The one that changed last comes first.}
        is_whole: {type: boolean, description: "These replace all earlier ones, as after a restart or a joining of events."}
        cursor: {type: string, description: For the next request.}

    PageAlert:
      description: A part of `Alert`. What is not known, or what release 0.1 did not journal, is left out.
      required: [number, event, revision, time, drill, kind, name, measure, threshold, value]
      properties:
        number: {type: integer, description: The alert's.}
        event: {type: string, description: The id of the event that it fired in.}
        revision: {type: integer, description: The one of that event that made it.}
        time: {type: string, format: date-time, description: When it was made.}
        drill: {type: boolean, description: Whether its event is a drill.}
        kind: {enum: [zone, facility], description: Of its place.}
        name: {type: string, description: Of its place.}
        measure: {type: string, description: That of the threshold.}
        threshold: {type: number, description: In the measure's unit.}
        value: {type: [number, "null"], description: In the measure's unit.}
        estimated: {type: boolean, description: The measure is estimated from others.}
        basis: {enum: [station, stations around, reports settled], description: What supports it.}
        station: {type: string, description: The nearest of those that it rests on.}
        distance_km: {type: number, description: "To that station, in km."}
        probability: {type: number, description: "With `--uncertainty`: the chance, from 0 to 1, that the threshold is exceeded."}
        follows: {type: integer, description: "The number of this place's last alert in the event, if it had one."}
        suspect: {const: true, description: Only if it rests on a station that its neighbours contradict.}
        acknowledged:
          description: Once it is.
          allOf: [$ref: "#/components/schemas/Acknowledgement"]
        withdrawn:
          description: Once it is.
          required: [time, value]
          properties:
            time: {type: string, format: date-time, description: When the withdrawal was made.}
            value: {type: [number, "null"], description: "The place's value then, in the measure's unit."}

    PageView:
      description: The event's `revision`, `stations`, `updated` and `earthquake` are those of the revision that is shown, and its `warnings` include the map's.
      allOf: [$ref: "#/components/schemas/Event"]
      required: [measure, image, bbox, legend, measures, source, strongest, places, stations_table]
      properties:
        measure: {type: [string, "null"], description: "The one that is drawn. It is null, like `image` and `legend`, if no station is in the map."}
        image: {$ref: "#/components/schemas/PageImage"}
        bbox: {$ref: "#/components/schemas/PageBox", description: What the image covers.}
        legend:
          type: [object, "null"]
          description: The image's colours.
          required: [colours, labels, has_classes, marks, unknown]
          properties:
            colours: {type: array, items: {type: string}, description: "Of each band, the lowest first, such as `#F7F9F4`."}
            labels: {type: array, items: {type: string}, description: "Each band's class, or else the value at which it starts."}
            has_classes: {type: boolean, description: The labels are classes of an intensity.}
            marks:
              type: array
              description: The commonest thresholds on this measure; up to three.
              items:
                required: [band, value]
                properties:
                  band: {type: integer, description: The index of its colour.}
                  value: {type: number, description: In the measure's unit.}
            unknown: {type: [string, "null"], description: The colour of ground whose shaking is not yet known; null if there is none.}
        measures: {type: array, items: {$ref: "#/components/schemas/PageMeasure"}, description: Those of the map.}
        source:
          type: [object, "null"]
          description: What was stated of the earthquake, with the rest as the trend fitted it. It is null with neither.
          allOf: [$ref: "#/components/schemas/Hypocentre"]
          required: [is_fitted, has_fault]
          properties:
            level: {enum: [fault, hypocentre, fitted], description: How much the trend was told.}
            outlines: {type: array, items: {type: array, items: {$ref: "#/components/schemas/PagePosition"}}, description: "The corners of each plane of the fault, or of a likely rupture."}
            is_fitted: {type: boolean, description: The epicentre was not stated.}
            has_fault: {type: boolean, description: The outlines were stated.}
        strongest:
          type: [object, "null"]
          description: The highest peaks, under either `--hold`. It is null if no station is used.
          required: [readings, suspect, shock_time]
          properties:
            readings: {type: array, items: {$ref: "#/components/schemas/PageReading"}, description: "Of the measure that alerts go by, and then of each intensity. Suspect stations do not count."}
            suspect:
              description: A suspect station that reads higher than the first of those; else null.
              oneOf:
                - type: "null"
                - $ref: "#/components/schemas/PageReading"
            shock_time: {type: [string, "null"], format: date-time, description: When the strongest shock began at the first one's station.}
        places:
          description: In the order of the backdrop's `places`, or else of `listed`.
          required: [place_list, listed, codes, peaks, missing]
          properties:
            place_list: {type: integer, description: The backdrop's that these go with.}
            listed: {type: [array, "null"], items: {$ref: "#/components/schemas/PagePlace"}, description: "The revision's own places, if it was judged before they changed or comes from a saved map; else null."}
            codes: {$ref: "#/components/schemas/PageCodes"}
            peaks: {type: array, items: {type: [number, "null"]}, description: "A zone's highest cell or station, or a facility's value, in its threshold's unit."}
            missing:
              description: By the index of each silent place or exceeded zone that has missing stations of its own.
              additionalProperties:
                description: Those stations.
                required: [count, names]
                properties:
                  count: {type: integer, description: How many.}
                  names: {type: array, items: {type: string}, description: The first three.}
        stations_table:
          description: The event's stations, with those that are missing. Each field is a column.
          required: [station, status, reason, lon, lat, value, band]
          properties:
            station: {type: array, items: {type: string}, description: Their ids.}
            status: {type: array, items: {enum: [used, suspect, lower bound, dropped, excluded, set aside, awaited, silent]}, description: "As in `EventStation`, but a `lower bound` is a status here, and one that the next shock has yet to reach is `awaited`."}
            reason: {type: array, items: {type: string}, description: For that status; else empty.}
            lon: {type: array, items: {type: [number, "null"]}, description: Degrees east.}
            lat: {type: array, items: {type: [number, "null"]}, description: Degrees north.}
            value: {type: array, items: {type: [number, "null"]}, description: Their readings of the measure that is drawn.}
            band: {type: array, items: {type: integer}, description: The index of each reading's colour; -1 for none.}

    PageImage:
      description: A PNG in Web Mercator, as a data URL. It is transparent where the map has no value.
      type: [string, "null"]
      pattern: "^data:image/png;base64,"

    PageMeasure:
      required: [name, kind, group, title, japanese_title, unit, period, damping, is_estimate]
      properties:
        name: {type: string, description: Such as `si` or `sv_1.0_h5`.}
        kind: {type: string, description: "Its key in the backdrop's `measures`, such as `sv`."}
        group: {type: string, description: "What the periods of one spectrum share, such as `sv_h5`."}
        title: {type: string, description: "In English, with any period and damping."}
        japanese_title: {type: string, description: Without those.}
        unit: {type: string, description: Empty for an intensity.}
        period: {type: [number, "null"], description: "A spectrum's, in s."}
        damping: {type: [number, "null"], description: "A spectrum's, in %."}
        is_estimate: {type: boolean, description: It is estimated from other measures.}

    PageReading:
      type: object
      required: [station, lon, lat, measure, value, is_estimate]
      properties:
        station: {type: string, description: Its id.}
        lon: {type: number, description: Degrees east.}
        lat: {type: number, description: Degrees north.}
        measure: {type: string, description: Its name.}
        value: {type: number, description: In the measure's unit.}
        is_estimate: {type: boolean, description: It is estimated from another measure.}

    PageDetail:
      description: If no station is in the map, it has only `image`, which is null.
      required: [image]
      dependentRequired: {bbox: [revision], revision: [bbox]}
      properties:
        image: {$ref: "#/components/schemas/PageImage"}
        bbox: {$ref: "#/components/schemas/PageBox", description: As it was asked for.}
        revision: {type: integer, description: The one that is drawn.}

    PageCell:
      required: [values, outline, measure, is_unknown, revision]
      properties:
        values: {$ref: "#/components/schemas/Cell", description: "As `/v1/events/{event}/at` gives them."}
        outline: {type: array, items: {$ref: "#/components/schemas/PagePosition"}, description: Its four corners.}
        measure: {type: [string, "null"], description: The one that `sigma` and `amplification` are of.}
        sigma: {type: [number, "null"], description: "The standard deviation of the value's natural logarithm, or of an intensity itself. It is left out for a cell with no value, and for a saved map."}
        amplification: {type: [number, "null"], description: "A factor, or an intensity's increment. It is left out likewise, and for a measure that has none of its own."}
        is_unknown: {type: boolean, description: "Its shaking is not yet known, so the picture is grey there."}
        revision: {type: integer, description: The one that the values are of.}

    PageStation:
      required: [measures, values, measure, history, faults]
      properties:
        measures: {type: array, items: {$ref: "#/components/schemas/PageMeasure"}, description: Those that its reports give.}
        values: {$ref: "#/components/schemas/Readings", description: "Those that the event's map uses, or else those of its last report."}
        measure: {type: [string, "null"], description: "The one that `history` is of: that asked for if the station has it, or else its first."}
        history:
          type: array
          description: Up to 60 reports, the latest last.
          items:
            type: array
            minItems: 2
            maxItems: 2
            prefixItems:
              - {type: string, format: date-time, description: The report's time.}
              - {type: [number, "null"], description: In the measure's unit.}
        faults: {type: array, items: {type: string}, description: Those of its waveforms in the last hour.}
