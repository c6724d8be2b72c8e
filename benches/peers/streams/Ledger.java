import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.ByteBuffer;
import java.util.List;
import java.util.Properties;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.Materialized;

/**
 * Keeps each portfolio's net cash flow and change in obligors, exactly once. It has no filter, figures, rules or
 * memory of ids. The arguments are the brokers, the topic, the application's id and a folder for its state.
 */
public final class Ledger {
    private static final List<String> SEGMENTS = List.of("prime", "near", "sub");
    private static final ObjectMapper JSON = new ObjectMapper();

    public static void main(String[] arguments) {
        Properties settings = new Properties();
        settings.put(StreamsConfig.BOOTSTRAP_SERVERS_CONFIG, arguments[0]);
        settings.put(StreamsConfig.APPLICATION_ID_CONFIG, arguments[2]);
        settings.put(StreamsConfig.STATE_DIR_CONFIG, arguments[3]);
        settings.put(StreamsConfig.PROCESSING_GUARANTEE_CONFIG, StreamsConfig.EXACTLY_ONCE_V2);
        settings.put(StreamsConfig.NUM_STREAM_THREADS_CONFIG, 2);
        // As far apart as the daemon's commits are on a backlog.
        settings.put(StreamsConfig.COMMIT_INTERVAL_MS_CONFIG, 1000);
        StreamsBuilder builder = new StreamsBuilder();
        builder.stream(arguments[1], Consumed.with(Serdes.String(), Serdes.ByteArray()))
            .groupByKey()
            .aggregate(() -> new byte[32], Ledger::apply, Materialized.with(Serdes.String(), Serdes.ByteArray()));
        new KafkaStreams(builder.build(), settings).start();
    }

    private static byte[] apply(String portfolio, byte[] record, byte[] before) {
        JsonNode event;
        try {
            event = JSON.readTree(record);
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
        ByteBuffer ledger = ByteBuffer.wrap(before.clone());
        String type = event.path("type").asText();
        ledger.putDouble(0, ledger.getDouble(0) + (type.equals("default") ? -1 : 1) * event.path("amount").asDouble());
        move(ledger, event.get("segment"), type.equals("origination") ? 1 : -1);
        move(ledger, event.get("to"), 1);
        return ledger.array();
    }

    private static void move(ByteBuffer ledger, JsonNode segment, int obligors) {
        if (segment != null) {
            int at = 8 + 8 * SEGMENTS.indexOf(segment.asText());
            ledger.putLong(at, ledger.getLong(at) + obligors);
        }
    }
}
